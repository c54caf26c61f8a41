package load

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
)

// A value up to smallValue is cheaper to copy than to check by itself.
const smallValue = 512

// replies checks what a server sends against what it should.
type replies struct {
	in      *bufio.Reader
	values  data
	expiry  int
	scratch []byte
}

func (r *replies) expect(want []byte) error {
	for len(want) > 0 {
		if _, err := r.in.Peek(1); err != nil {
			return err
		}
		got, _ := r.in.Peek(min(len(want), r.in.Buffered())) // they are there
		if !bytes.Equal(got, want[:len(got)]) {
			return fmt.Errorf("got %.60q, want %.60q", got, want)
		}
		want = want[len(got):]
		_, _ = r.in.Discard(len(got))
	}
	return nil
}

func (r *replies) expectText(want string) error {
	r.scratch = append(r.scratch[:0], want...)
	return r.expect(r.scratch)
}

// errNoRoom is a server's refusal of a request, which a full cache may give. extstore
// gives it for a get too, when it has no memory to read the value into.
var errNoRoom = errors.New("the server has no room")

// unexpected describes a reply that is not the one wanted.
func unexpected(line []byte, want string) error {
	if bytes.HasPrefix(bytes.ToLower(line), []byte("server_error out of ")) {
		return fmt.Errorf("%w: %q", errNoRoom, line)
	}
	return fmt.Errorf("got %.60q, want %s", line, want)
}

// expectStored also accepts the given replies that decline an item.
func (r *replies) expectStored(declines ...string) (stored bool, err error) {
	line, err := r.in.ReadSlice('\n')
	if err != nil || string(line) == "STORED\r\n" {
		return err == nil, err
	}
	if slices.Contains(declines, string(line)) {
		return false, nil
	}
	return false, unexpected(line, "STORED")
}

// expectValue checks the line that head begins, which ends with the size, and the key's value.
func (r *replies) expectValue(head []byte, key int) error {
	value := r.values.value(key)
	head = appendNumber(head, " ", len(value))
	if len(value) <= smallValue {
		r.scratch = appendBlock(head, value)
		return r.expect(r.scratch)
	}
	head = append(head, "\r\n"...)
	r.scratch = head
	if err := r.expect(r.scratch); err != nil {
		return err
	}
	if err := r.expect(value); err != nil {
		return err
	}
	return r.expectText("\r\n")
}

// appendNumber appends some text, and then a number.
func appendNumber(out []byte, before string, n int) []byte {
	return strconv.AppendInt(append(out, before...), int64(n), 10)
}

// appendBlock ends a line, and appends the value that the line announced.
func appendBlock(out, value []byte) []byte {
	out = append(out, "\r\n"...)
	out = append(out, value...)
	return append(out, "\r\n"...)
}

// appendItem appends the flags, the expiry and the size that follow the key of a storage command.
func (r *replies) appendItem(out, value []byte) []byte {
	out = appendNumber(out, " 0 ", r.expiry)
	return appendNumber(out, " ", len(value))
}

// valueLine begins, in the scratch buffer, the line that announces a key's value. It stops before the size.
func (r *replies) valueLine(key int) []byte {
	return append(r.values.appendKey(r.scratch[:0], "VALUE ", key), " 0"...)
}

var errUnsupported = errors.New("this dialect is driven only with gets and sets of one key")

type text struct{ *replies }

func (t text) encode(out []byte, r request) ([]byte, error) {
	if r.work == Miss {
		return append(t.values.appendKey(out, "get ", r.keys[0]), "-absent\r\n"...), nil
	}
	out = t.values.appendKey(append(out, r.work...), " ", r.keys[0])
	switch r.work {
	case Set:
		value := t.values.value(r.keys[0])
		return appendBlock(t.appendItem(out, value), value), nil
	case Get:
		for _, key := range r.keys[1:] {
			out = t.values.appendKey(out, " ", key)
		}
	case RangeGet:
		out = appendNumber(out, " key; 0 0 ", len(r.keys))
	case Increment:
		out = append(out, " 1"...)
	case Delete:
	default:
		return nil, fmt.Errorf("unknown work %q", r.work)
	}
	return append(out, "\r\n"...), nil
}

func (t text) check(r request) error {
	switch r.work {
	case Set:
		_, err := t.expectStored()
		return err
	case Delete:
		return t.expectText("DELETED\r\n")
	case Miss:
		return t.expectText("END\r\n")
	case Increment:
		line, err := t.in.ReadSlice('\n')
		if err == nil && (line[0] < '1' || line[0] > '9') {
			err = fmt.Errorf("got %q, want a number", line)
		}
		return err
	default:
		for _, key := range r.keys {
			if err := t.expectValue(t.valueLine(key), key); err != nil {
				return err
			}
		}
		return t.expectText("END\r\n")
	}
}

type meta struct{ *replies }

func (m meta) encode(out []byte, r request) ([]byte, error) {
	switch {
	case r.work == Set:
		value := m.values.value(r.keys[0])
		out = m.values.appendKey(out, "ms ", r.keys[0])
		return appendBlock(appendNumber(out, " ", len(value)), value), nil
	case r.work == Get && len(r.keys) == 1:
		return append(m.values.appendKey(out, "mg ", r.keys[0]), " v\r\n"...), nil
	}
	return nil, errUnsupported
}

func (m meta) check(r request) error {
	if r.work == Set {
		return m.expectText("HD\r\n")
	}
	return m.expectValue(append(m.scratch[:0], "VA"...), r.keys[0])
}

type binaryDialect struct{ *replies }

// appendHeader appends the 16 bytes before a header's CAS value.
func appendHeader(out []byte, magic, opcode byte, key, extras, value int) []byte {
	out = append(out, magic, opcode, 0, byte(key), byte(extras), 0, 0, 0)
	return append(binary.BigEndian.AppendUint32(out, uint32(key+extras+value)), 0, 0, 0, 0)
}

func (b binaryDialect) encode(out []byte, r request) ([]byte, error) {
	keySize := b.values.keySize()
	const zeros = "\x00\x00\x00\x00\x00\x00\x00\x00" // a CAS value, or a set's flags and expiry
	switch {
	case r.work == Set:
		value := b.values.value(r.keys[0])
		out = appendHeader(out, 0x80, 1, keySize, 8, len(value))
		return append(b.values.appendKey(out, zeros+zeros, r.keys[0]), value...), nil
	case r.work == Get && len(r.keys) == 1:
		out = appendHeader(out, 0x80, 0, keySize, 0, 0)
		return b.values.appendKey(out, zeros, r.keys[0]), nil
	}
	return nil, errUnsupported
}

func (b binaryDialect) check(r request) error {
	if r.work == Set {
		return b.expectHeader(1, 0, 0)
	}
	value := b.values.value(r.keys[0])
	if err := b.expectHeader(0, 4, len(value)); err != nil {
		return err
	}
	if err := b.expectText("\x00\x00\x00\x00"); err != nil {
		return err
	}
	return b.expect(value)
}

// expectHeader takes any CAS value.
func (b binaryDialect) expectHeader(opcode byte, extras, value int) error {
	b.scratch = appendHeader(b.scratch[:0], 0x81, opcode, 0, extras, value)
	if err := b.expect(b.scratch); err != nil {
		return err
	}
	_, err := b.in.Discard(8)
	return err
}

// framed makes a UDP socket a stream, with each Write a request.
type framed struct {
	net.Conn
	id, sequence uint16
	datagram     [1500]byte
	out, unread  []byte
}

func (f *framed) Write(p []byte) (int, error) {
	f.id++
	f.sequence = 0
	f.out = binary.BigEndian.AppendUint16(f.out[:0], f.id)
	f.out = append(f.out, 0, 0, 0, 1, 0, 0) // the first datagram of one
	f.out = append(f.out, p...)
	_, err := f.Conn.Write(f.out)
	return len(p), err
}

func (f *framed) Read(p []byte) (int, error) {
	if len(f.unread) == 0 {
		n, err := f.Conn.Read(f.datagram[:])
		if err != nil {
			return 0, err
		}
		if n <= 8 || binary.BigEndian.Uint16(f.datagram[:]) != f.id || binary.BigEndian.Uint16(f.datagram[2:]) != f.sequence {
			return 0, errors.New("a datagram was lost or came out of order")
		}
		f.unread = f.datagram[8:n]
		f.sequence++
	}
	n := copy(p, f.unread)
	f.unread = f.unread[n:]
	return n, nil
}
