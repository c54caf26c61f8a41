package protocol_test

import (
	"math"
	"strings"
	"testing"
	"time"
)

// draftResponse spells a response with the message ID id.
func draftResponse(p pkt, id uint32) string {
	return string([]byte{0x81, p.op, byte(p.status >> 8), byte(p.status), byte(len(p.extras)), 0, 0, 0}) +
		u32(uint32(len(p.extras)+len(p.value))) + u32(id) + p.extras + p.value
}

// expectPacket reads a response, which over UDP must be exactly one datagram.
func (c *client) expectPacket(want string) {
	c.t.Helper()
	if got := c.read(len(want)); got != want || c.LocalAddr().Network() == "udp" && c.reader.Buffered() > 0 {
		c.t.Fatalf("got %.60x, want %.60x", got, want)
	}
}

// draft checks a request's responses, which have its opcode unless they name another.
func (c *client) draft(request pkt, want ...pkt) {
	c.t.Helper()
	c.send(request.draft())
	for _, p := range want {
		if p.op == 0 {
			p.op = request.op
		}
		c.expectPacket(draftResponse(p, opaque))
	}
}

func eachDraftTransport(t *testing.T, test func(r *rig, network string)) {
	for _, network := range []string{"draft tcp4", "draft udp"} {
		t.Run(network, func(t *testing.T) { test(newRig(t, func(r *rig) { r.config.MaxItemSize = 4096 }), network) })
	}
}

// The draft's example sets a missing key with a version, which its own rule forbids.
func TestDraftExampleSession(t *testing.T) {
	t.Parallel()
	eachDraftTransport(t, func(r *rig, network string) {
		const (
			version = "\xde\xca\xf1\x5b\xad\xc0\xff\xee"
			get     = "\x80\x00\x00\x05\x0c\x00\x00\x00\x00\x00\x00\x11\xde\xad\xbe\xef\x00\x00\x00\x00" + version + "Hello"
			set     = "\x80\x01\x00\x05\x10\x00\x00\x00\x00\x00\x00\x1a\xda\x7a\xba\x5e\x00\x00\x00\x00\xdc\xcb\x46\x74"
		)
		c := r.dialOn(network)
		c.send(get)
		c.expectPacket("\x81\x00\x00\x01\x00\x00\x00\x00\x00\x00\x00\x00\xde\xad\xbe\xef")
		c.send(set + version + "HelloWorld")
		c.expectPacket(draftResponse(pkt{op: 1, status: 1}, 0xda7aba5e))
		c.send(set + u64(0) + "HelloWorld")
		c.expectPacket("\x81\x01\x00\x00\x10\x00\x00\x00\x00\x00\x00\x10\xda\x7a\xba\x5e\x00\x00\x00\x00\xdc\xcb\x46\x74" + u64(1))
		c.send(get)
		c.expectPacket("\x81\x00\x00\x00\x0c\x00\x00\x00\x00\x00\x00\x11\xde\xad\xbe\xef\x00\x00\x00\x00" + u64(1) + "World")
		r.dial().do("gets Hello\r\n", "VALUE Hello 0 5 1\r\nWorld\r\nEND\r\n")
	})
}

func TestDraftCommands(t *testing.T) {
	t.Parallel()
	eachDraftTransport(t, func(r *rig, network string) {
		c := r.dialOn(network)
		item := func(version uint64) string { return u32(7) + u32(0) + u64(version) }
		c.draft(pkt{op: 0x09, key: "k"})
		c.draft(pkt{op: 0x03, key: "k", extras: item(0)}, pkt{status: 1})
		c.draft(pkt{op: 0x02, key: "k", extras: item(0), value: "a"}, pkt{extras: item(1)})
		c.draft(pkt{op: 0x02, key: "k", extras: item(0)}, pkt{status: 2})
		c.draft(pkt{op: 0x02, key: "k", extras: item(1)}, pkt{status: 2})
		c.draft(pkt{op: 0x01, key: "k", extras: item(5)}, pkt{status: 2})
		c.draft(pkt{op: 0x03, key: "k", extras: item(1), value: "b"}, pkt{extras: item(2)})
		c.draft(pkt{op: 0x09, key: "k"}, pkt{extras: u32(7) + u64(2), value: "b"})
		c.draft(pkt{op: 0x05, key: "k", extras: counting(1, 0, 0)}, pkt{status: 6})
		c.draft(pkt{op: 0x05, key: "n", extras: counting(1, 9, math.MaxUint32)}, pkt{status: 1})
		c.draft(pkt{op: 0x05, key: "n", extras: counting(1, 9, 0)}, pkt{value: u64(9)})
		c.draft(pkt{op: 0x06, key: "n", extras: counting(2, 0, 0)}, pkt{value: u64(7)})
		c.draft(pkt{op: 0x04, key: "n"}, pkt{})
		c.draft(pkt{op: 0x04, key: "n"}, pkt{status: 1})

		c.draft(pkt{op: 0x01, key: "k", extras: item(0), value: strings.Repeat("v", 4097)}, pkt{status: 3})
		c.draft(pkt{op: 0x0e, key: "k", value: "v"}, pkt{status: 0x81})
		c.draft(pkt{op: 0x01, key: "k", value: "v"}, pkt{status: 0x80})
		c.draft(pkt{op: 0x08, key: "k"}, pkt{status: 0x80})
		c.draft(pkt{op: 0x00, key: "k"}, pkt{extras: u32(7) + u64(2), value: "b"})

		c.draft(pkt{op: 0x08}, pkt{})
		c.draft(pkt{op: 0x00, key: "k"}, pkt{status: 1})
		c.draft(pkt{op: 0x0a}, pkt{})
		c.draft(pkt{op: 0x0b}, pkt{value: "1.6.18"})
		c.draft(pkt{op: 0x07}, pkt{})
		if network == "draft tcp4" {
			c.expectClosed()
		}
	})
}

func TestDraftHoldAppliesOnEveryPortAndSurvivesARestart(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, key := range []string{"held", "set"} {
		r.put(key, "1")
		r.dialOn("draft tcp4").draft(pkt{op: 0x04, key: key, extras: u32(10)}, pkt{})
	}
	r.restart()
	r.advance(9 * time.Second)
	r.dialOn("draft tcp4").draft(pkt{op: 0x02, key: "held", extras: u64(0) + u64(0)}, pkt{status: 2})
	r.dial().exchange(pkt{op: 0x05, key: "held", extras: counting(1, 0, 0)}, notStored)
	c := r.dial()
	c.do("get held\r\nrget 1 1 0 a\r\nrincr 1 1 0 1 a\r\nmg held N5\r\ndelete held\r\n", "END\r\nEND\r\nEND\r\nEN\r\nNOT_FOUND\r\n")
	c.do("add held 0 0 1\r\nv\r\nreplace held 0 0 1\r\nv\r\n", "NOT_STORED\r\nNOT_STORED\r\n")
	c.awaitCount()
	c.expectStats("", "curr_items=0")
	c.do(setRequest("set", "v")+"delete set\r\nadd set 0 0 1\r\nv\r\n", "STORED\r\nDELETED\r\nSTORED\r\n")
	r.advance(time.Second)
	c.do("add held 0 0 1\r\nv\r\n", "STORED\r\n")
}

func part(version uint64, offset, length uint32) string {
	return u32(7) + u64(version) + u32(offset) + u32(length)
}

func TestDraftGetRangeAndSetRange(t *testing.T) {
	t.Parallel()
	eachDraftTransport(t, func(r *rig, network string) {
		c := r.dialOn(network)
		write := func(version uint64, offset uint32, value string) pkt {
			return pkt{op: 0x0d, key: "k", extras: part(version, offset, uint32(len(value))), value: value}
		}
		read := func(version uint64, offset, length uint32) pkt {
			return pkt{op: 0x0c, key: "k", extras: part(version, offset, length)}
		}
		c.draft(read(0, 0, 0), pkt{status: 1})
		c.draft(write(0, 1, "x"), pkt{status: 1})
		c.draft(write(3, 0, "x"), pkt{status: 1})
		c.draft(write(0, 0, "abcd"), pkt{extras: part(1, 0, 4) + u32(4)})
		c.draft(write(1, 1, "B"), pkt{extras: part(2, 1, 1) + u32(4)})
		c.draft(write(0, 3, "DEF"), pkt{extras: part(3, 3, 3) + u32(6)})
		c.draft(write(2, 0, "x"), pkt{status: 2})
		c.draft(write(0, 7, "hole"), pkt{status: 0x80})
		c.draft(write(0, 6, strings.Repeat("v", 4091)), pkt{status: 3})

		c.draft(read(0, 0, 0), pkt{extras: part(3, 0, 6) + u32(6), value: "aBcDEF"})
		c.draft(read(3, 1, 2), pkt{extras: part(3, 1, 2) + u32(6), value: "Bc"})
		c.draft(read(0, 4, math.MaxUint32), pkt{extras: part(3, 4, 2) + u32(6), value: "EF"})
		c.draft(read(0, 9, 1), pkt{extras: part(3, 9, 0) + u32(6)})
		c.draft(read(2, 0, 0), pkt{status: 2})
	})
}

func TestDraftDatagramsStayWithin1400Bytes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	c := r.dialOn("draft udp")
	value := strings.Repeat("0123456789", 300)
	set := func(value string) {
		r.dial().ask(pkt{op: 0x01, key: "k", extras: u32(7) + u32(0), value: value}.binary())
	}
	set(value[:1372])
	c.draft(pkt{op: 0x00, key: "k"}, pkt{extras: u32(7) + u64(1), value: value[:1372]})
	set(value[:1373])
	c.draft(pkt{op: 0x09, key: "k"}, pkt{op: 0x0c, status: 4, extras: part(2, 0, 1360) + u32(1373), value: value[:1360]})
	set(value)
	c.draft(pkt{op: 0x0c, key: "k", extras: part(3, 100, 0)},
		pkt{extras: part(3, 100, 1360) + u32(3000), value: value[100:1460]},
		pkt{extras: part(3, 1460, 1360) + u32(3000), value: value[1460:2820]},
		pkt{extras: part(3, 2820, 180) + u32(3000), value: value[2820:]})

	// A datagram is one whole request, or else nothing happens.
	remove := pkt{op: 0x04, key: "k"}.draft()
	c.send("junk")
	c.send("\x81" + remove[1:])
	for _, request := range []string{remove[:16], remove + remove} {
		c.send(request)
		c.expectPacket(draftResponse(pkt{op: 4, status: 0x80}, opaque))
	}
	r.dialOn("draft tcp4").draft(pkt{op: 0x00, key: "k"}, pkt{extras: u32(7) + u64(3), value: value})
}
