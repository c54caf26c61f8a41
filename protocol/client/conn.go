package client

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"net"

	"github.com/cairn-kv/cairn/protocol/internal/packet"
)

const (
	maxKeySize   = 250
	maxValueSize = 1 << 30
)

type conn struct {
	net.Conn
	reader *bufio.Reader
	writer *bufio.Writer
	clean  bool // no response is outstanding
}

// login succeeds too on a server that wants no password.
func (c *conn) login(user, password string) error {
	_, err := c.roundTrip(request{opcode: packet.SASLAuth, key: "PLAIN", value: []byte("\x00" + user + "\x00" + password)}, ignore)
	if isUnknownCommand(err) {
		return nil
	}
	return err
}

type request struct {
	opcode packet.Opcode
	key    string
	extras []byte
	value  []byte
	cas    uint64

	uncounted int // bytes of extras that the header leaves out: a range's end key
}

type response struct {
	packet.Header
	extras, key, value []byte
}

// write buffers a request. An error shows in the writer's Flush.
func (c *conn) write(r request) {
	h := packet.Header{
		Magic: packet.MagicRequest, Opcode: r.opcode, CAS: r.cas, KeySize: uint16(len(r.key)),
		ExtrasSize: uint8(len(r.extras) - r.uncounted), BodySize: uint32(len(r.extras) + len(r.key) + len(r.value)),
	}
	head := append(h.Append(c.writer.AvailableBuffer()), r.extras...)
	_, _ = c.writer.Write(append(head, r.key...))
	_, _ = c.writer.Write(r.value)
}

// receive reads a response into memory of its own.
func (c *conn) receive() (r response, err error) {
	if first, err := c.reader.Peek(1); err == nil && first[0] != packet.MagicResponse {
		text, _ := c.reader.Peek(min(c.reader.Buffered(), 80)) // it is there already
		return r, fmt.Errorf("answered %q, which is not the binary protocol", text)
	}
	head, err := c.reader.Peek(packet.HeaderSize)
	if err != nil {
		return r, connectionLost(err)
	}
	r.Header = packet.ParseHeader(head)
	if size := r.ValueSize(); size < 0 || size > maxValueSize {
		return r, errors.New("sent a response whose lengths are impossible")
	}
	whole := make([]byte, packet.HeaderSize+int(r.BodySize))
	if _, err := io.ReadFull(c.reader, whole); err != nil {
		return r, connectionLost(err)
	}
	r.extras, r.key, r.value = r.SplitBody(whole[packet.HeaderSize:])
	return r, nil
}

func connectionLost(err error) error {
	if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("closed the connection: %w", io.ErrUnexpectedEOF)
	}
	return err
}

// roundTrip sends a request after any that are buffered. It reads responses up to the last, which has no key or
// is an error, and passes the others to visit. It stops early, and leaves the connection unusable, if visit returns false.
func (c *conn) roundTrip(req request, visit func(response) bool) (last response, err error) {
	c.write(req)
	if err := c.writer.Flush(); err != nil {
		return response{}, err
	}
	for {
		r, err := c.receive()
		if err != nil {
			return r, err
		}
		if r.Status != packet.OK || len(r.key) == 0 {
			c.clean = true
			return r, r.err()
		}
		if !visit(r) {
			return response{}, nil
		}
	}
}

func (r response) err() error {
	if r.Status == packet.Denied && string(r.value) == "Auth failure." {
		return ErrDenied
	}
	switch r.Status {
	case packet.OK:
		return nil
	case packet.NotFound:
		return ErrNotFound
	case packet.Exists:
		return ErrExists
	case packet.NotStored:
		return ErrNotStored
	case packet.NotNumber:
		return ErrNotNumber
	case packet.TooLarge:
		return ErrTooLarge
	default:
		return &ServerError{Status: uint16(r.Status), Message: string(r.value)}
	}
}

func isUnknownCommand(err error) bool {
	refusal, ok := errors.AsType[*ServerError](err)
	return ok && refusal.Status == uint16(packet.UnknownCommand)
}
