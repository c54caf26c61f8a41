package protocol_test

import (
	"encoding/binary"
	"fmt"
)

// The tests spell the binary dialects out by themselves, so that a wrong
// constant in the server cannot hide.

// pkt is a request or a response.
type pkt struct {
	op                 byte
	status             uint16
	extras, key, value string
	cas                uint64
}

const opaque = 0xdeadbeef

func (p pkt) String() string {
	return fmt.Sprintf("{op %#02x status %#02x extras %x key %q value %.60q cas %d}", p.op, p.status, p.extras, p.key, p.value, p.cas)
}

func u32(n uint32) string { return string(binary.BigEndian.AppendUint32(nil, n)) }
func u64(n uint64) string { return string(binary.BigEndian.AppendUint64(nil, n)) }

// header is the 16 bytes that both dialects begin with.
func header(op byte, keySize, extrasSize int, bodySize uint32) string {
	return string([]byte{0x80, op, byte(keySize >> 8), byte(keySize), byte(extrasSize), 0, 0, 0}) + u32(bodySize) + u32(opaque)
}

func (p pkt) draft() string {
	body := p.extras + p.key + p.value
	return header(p.op, len(p.key), len(p.extras), uint32(len(body))) + body
}

func (p pkt) binary() string { return p.draft()[:16] + u64(p.cas) + p.draft()[16:] }

func (c *client) packet() pkt {
	c.t.Helper()
	h := []byte(c.read(24))
	if h[0] != 0x81 || h[5] != 0 || string(h[12:16]) != u32(opaque) {
		c.t.Fatalf("bad response header %x", h)
	}
	body := c.read(int(binary.BigEndian.Uint32(h[8:])))
	keyAt := int(h[4])
	valueAt := keyAt + int(binary.BigEndian.Uint16(h[2:]))
	return pkt{h[1], binary.BigEndian.Uint16(h[6:]), body[:keyAt], body[keyAt:valueAt], body[valueAt:], binary.BigEndian.Uint64(h[16:])}
}

const opNoop = 0x0a

// ask sends a request and a no-op, and returns the responses to the request.
func (c *client) ask(request string) (responses []pkt) {
	c.t.Helper()
	c.send(request + pkt{op: opNoop}.binary())
	for p := c.packet(); p.op != opNoop; p = c.packet() {
		responses = append(responses, p)
	}
	return responses
}

// exchange checks a request's responses, which all have its opcode.
func (c *client) exchange(request pkt, want ...pkt) {
	c.t.Helper()
	for i := range want {
		want[i].op = request.op
	}
	if got := c.ask(request.binary()); fmt.Sprint(got) != fmt.Sprint(want) {
		c.t.Fatalf("%v was answered with %v, want %v", request, got, want)
	}
}
