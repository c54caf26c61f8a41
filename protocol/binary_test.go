package protocol_test

import (
	"math"
	"strings"
	"testing"
	"time"
)

var (
	notFound  = pkt{status: 1, value: "Not found"}
	exists    = pkt{status: 2, value: "Data exists for key."}
	tooLarge  = pkt{status: 3, value: "Too large."}
	invalid   = pkt{status: 4, value: "Invalid arguments"}
	notStored = pkt{status: 5, value: "Not stored."}
)

func counting(delta, initial uint64, exptime uint32) string {
	return u64(delta) + u64(initial) + u32(exptime)
}

// eachTransport runs a test on a server of its own over TCP, UDP, and a byte at a time.
func eachTransport(t *testing.T, test func(*rig, *client)) {
	for _, transport := range []string{"tcp4", "udp", "bytewise"} {
		t.Run(transport, func(t *testing.T) {
			r := newRig(t, func(r *rig) { r.config.MaxItemSize = 1024 })
			if transport == "bytewise" {
				test(r, r.dialBytewise())
			} else {
				test(r, r.dialOn(transport))
			}
		})
	}
}

func TestBinaryCommands(t *testing.T) {
	t.Parallel()
	eachTransport(t, func(r *rig, c *client) {
		const k = "a key\r\n\x00"
		flags := u32(7)
		c.exchange(pkt{op: 0x00, key: k}, notFound)
		c.exchange(pkt{op: 0x0c, key: k}, pkt{status: 1, key: k})
		c.exchange(pkt{op: 0x03, key: k, extras: u64(0)}, notFound)
		c.exchange(pkt{op: 0x0e, key: k}, notStored)
		c.exchange(pkt{op: 0x01, key: k, extras: u64(0), cas: 1}, notFound)
		c.exchange(pkt{op: 0x02, key: k, extras: flags + u32(5), value: "b"}, pkt{cas: 1})
		c.exchange(pkt{op: 0x02, key: k, extras: u64(0)}, exists)
		c.exchange(pkt{op: 0x0e, key: k, value: "c", cas: 9}, exists)
		c.exchange(pkt{op: 0x0e, key: k, value: "c", cas: 1}, pkt{cas: 2})
		c.exchange(pkt{op: 0x0f, key: k, value: "a"}, pkt{cas: 3})
		c.exchange(pkt{op: 0x00, key: k}, pkt{extras: flags, value: "abc", cas: 3})
		c.exchange(pkt{op: 0x1c, key: k, extras: u32(10)}, pkt{extras: flags, cas: 3})
		r.advance(9 * time.Second)
		c.exchange(pkt{op: 0x23, key: k, extras: u32(1)}, pkt{extras: flags, key: k, value: "abc", cas: 3})
		c.exchange(pkt{op: 0x05, key: k, extras: counting(1, 0, 0)}, pkt{status: 6, value: "Non-numeric server-side value for incr or decr"})
		r.advance(time.Second)
		c.exchange(pkt{op: 0x1d, key: k, extras: u32(1)}, notFound)

		c.exchange(pkt{op: 0x05, key: "n", extras: counting(1, 40, math.MaxUint32)}, notFound)
		c.exchange(pkt{op: 0x05, key: "n", extras: counting(1, 40, 0)}, pkt{value: u64(40), cas: 4})
		c.exchange(pkt{op: 0x06, key: "n", extras: counting(3, 0, 0)}, pkt{value: u64(37), cas: 5})
		c.exchange(pkt{op: 0x04, key: "n", cas: 4}, exists)
		c.exchange(pkt{op: 0x04, key: "n", cas: 5}, pkt{})
		c.exchange(pkt{op: 0x0b}, pkt{value: "1.6.18"})
		c.exchange(pkt{op: 0x08, extras: u32(60)}, pkt{})
		c.exchange(pkt{op: 0x10, key: "nonsense"}, notFound)
	})
}

func TestBinaryQuietFormsAnswerOnlyWhatIsNews(t *testing.T) {
	t.Parallel()
	eachTransport(t, func(_ *rig, c *client) {
		for _, request := range []pkt{
			{op: 0x09, key: "n"}, {op: 0x0d, key: "n"}, {op: 0x1e, key: "n", extras: u32(0)}, {op: 0x24, key: "n", extras: u32(0)},
			{op: 0x12, key: "n", extras: u64(0), value: "1"}, {op: 0x11, key: "n", extras: u64(0), value: "2"},
			{op: 0x13, key: "n", extras: u64(0), value: "3"}, {op: 0x19, key: "n", value: "4"}, {op: 0x1a, key: "n", value: "5"},
			{op: 0x15, key: "n", extras: counting(10, 0, 0)}, {op: 0x16, key: "n", extras: counting(1, 0, 0)},
		} {
			c.exchange(request)
		}
		c.exchange(pkt{op: 0x0d, key: "n"}, pkt{extras: u32(0), key: "n", value: "543", cas: 7})
		c.exchange(pkt{op: 0x1e, key: "n", extras: u32(0)}, pkt{extras: u32(0), value: "543", cas: 7})
		c.exchange(pkt{op: 0x12, key: "n", extras: u64(0)}, exists)
		c.exchange(pkt{op: 0x14, key: "n"})
		c.exchange(pkt{op: 0x14, key: "n"}, notFound)
		c.exchange(pkt{op: 0x18})
	})
}

func TestBinaryRefusalsKeepTheConnectionInStep(t *testing.T) {
	t.Parallel()
	eachTransport(t, func(r *rig, c *client) {
		r.put("k", "kept")
		flush := pkt{op: 0x08}.binary() // a body that must not be run
		c.exchange(pkt{op: 0x7f, key: "k", value: flush}, pkt{status: 0x81, value: "Unknown command"})
		c.exchange(pkt{op: 0x11, key: "k", extras: u64(0), value: strings.Repeat(flush, 43)}, tooLarge)
		for _, request := range []pkt{
			{op: 0x00}, {op: 0x00, key: "k", value: flush}, {op: 0x00, key: "k", extras: flush},
			{op: 0x01, key: "k", value: flush}, {op: 0x01, key: strings.Repeat("k", 251), extras: u64(0)},
			{op: 0x05, key: "k", extras: u64(0)}, {op: 0x08, key: "k"}, {op: 0x08, extras: "1"},
			{op: 0x37}, {op: 0x37, extras: "\x00\x09\x00\x00" + u32(0)}, {op: 0x31, extras: u64(0), value: "v"},
			{op: 0x37, extras: "\x00\xfb\x00\x00" + u32(0), value: strings.Repeat("z", 251)},
			{op: 0x37, extras: u64(0), value: "v"},
		} {
			c.exchange(request, invalid)
		}
		c.exchange(pkt{op: 0x00, key: "k"}, pkt{extras: u32(0), value: "kept", cas: 1})
	})
}

func TestBinaryLengthsAreJudgedBeforeTheBodyArrives(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for request, want := range map[string]pkt{
		header(0x01, 1, 8, math.MaxUint32): tooLarge,
		header(0x00, 1, 0, math.MaxUint32): invalid,
		header(0x01, 5, 8, 12):             invalid,
	} {
		c := r.dial()
		c.send(request + u64(0))
		if got := c.packet(); got.status != want.status {
			t.Errorf("%x was answered with %v", request, got)
		}
		c.closeWrite()
		c.expectClosed()
	}
}

func TestBinaryConnectionEnds(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for request, responses := range map[string]int{pkt{op: 0x07}.binary(): 1, pkt{op: 0x17}.binary(): 0, "version and then some more\r\n": 0} {
		c := r.dial()
		c.exchange(pkt{op: 0x0b}, pkt{value: "1.6.18"})
		c.send(request + pkt{op: 0x0b}.binary())
		for range responses {
			c.packet()
		}
		c.expectClosed()
	}
}

func TestBinaryStatsMatchTheTextOnes(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.put("k", "v")
	text, binary := r.dial(), r.dial()
	binary.exchange(pkt{op: 0x10, key: "reset"}, pkt{})
	text.awaitCount()
	for _, group := range []string{"", "settings", "items", "slabs", "sizes", "conns"} {
		want := text.stats(group)
		got := binary.ask(pkt{op: 0x10, key: group}.binary())
		for _, p := range got[:len(got)-1] {
			if want[p.key] == "" || group == "settings" && want[p.key] != p.value {
				t.Errorf("stats %s has %v, and in text %q", group, p, want[p.key])
			}
		}
		if len(got) != len(want)+1 || got[len(want)] != (pkt{op: 0x10}) {
			t.Errorf("stats %s has %d responses for %d statistics", group, len(got), len(want))
		}
	}
}

func TestBinaryReplyOverTheUDPLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) { r.config.MaxItemSize = 1024 })
	r.fill(4000, "1")
	c := r.dialOn("udp")
	c.send(rangeRequest(0x37, "", "", 0, 0, "", ""))
	if p := c.packet(); p.op != 0x37 || p.status != 3 || !strings.HasSuffix(p.value, "the change was made") {
		t.Errorf("got %v", p)
	}
}

// Tracking an access must not cost a write.
func TestReadsNeverWrite(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.dial().do("ms k 1 T100\r\nv\r\n", "HD\r\n")
	r.restart()
	c := r.dial()
	c.do("mg k h l u\r\nmg k h R5 N5\r\nmg k h\r\n", "HD h0 l0\r\nHD h0\r\nHD h1\r\n")
	c.expectStats("", "commit_effects=0 commit_syncs=0")
}

func TestOneOfManyClientsWinsARecache(t *testing.T) {
	t.Parallel()
	const keys = 100
	r := newRig(t)
	wins := make(chan string, 4*keys)
	ask := func(c *client) {
		for i := range keys {
			c.send("mg " + keyOf(i) + " N30 k\r\n")
			if reply := c.line(); strings.HasSuffix(reply, " W") {
				wins <- reply
			}
		}
	}
	together(t, r, ask, ask, ask, ask)
	c := r.dial()
	for i := range keys {
		c.do("md "+keyOf(i)+" I\r\n", "HD\r\n")
	}
	together(t, r, ask, ask, ask, ask)
	if len(wins) != 2*keys {
		t.Errorf("%d wins for %d misses and as many stale items", len(wins), keys)
	}
}
