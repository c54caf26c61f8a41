// Package draft is the binary protocol as drafted in 2007, with its extension
// for UDP. docs/draft.md specifies it.
package draft

import (
	"errors"
	"fmt"
	"slices"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/store"
)

// A request's header is the first 16 bytes of today's, and opcodes up to 0x0b are the
// same too. Where the draft differs:
const (
	headerSize  = 16
	maxDatagram = 1400

	opGetRange packet.Opcode = 0x0c
	opSetRange packet.Opcode = 0x0d

	statusPartial packet.Status = 0x04
	statusInvalid packet.Status = 0x80
)

// Dialect serves one session.
type Dialect struct {
	session *command.Session
	stream  *stream.Stream

	// The request at hand. Its slices point into the read buffer.
	header             packet.Header
	extras, key, value []byte
	datagram           bool

	scratch [packet.HeaderSize]byte
}

// New returns the dialect for a session.
func New(session *command.Session) *Dialect {
	return &Dialect{session: session, stream: session.Stream}
}

// Serve reads one request and answers it. An error ends the connection.
func (d *Dialect) Serve() error {
	if err := d.readHeader(); err != nil {
		return err
	}
	return d.serveBody()
}

// ServeDatagram is Serve for a stream that holds one datagram of the given
// size. It flushes each response by itself. It returns false if the datagram
// is not a request at all.
func (d *Dialect) ServeDatagram(size int) bool {
	d.datagram = true
	if err := d.readHeader(); err != nil {
		return false
	}
	if int64(size) == headerSize+int64(d.header.BodySize) {
		_ = d.serveBody() // there is no connection for an error to end
	} else {
		d.respond(statusInvalid, nil, nil)
	}
	_ = d.stream.Flush() // likewise
	return true
}

// Fail answers the latest request with a server error.
func (d *Dialect) Fail(err error) { d.outcome(err, nil, nil) }

func (d *Dialect) readHeader() error {
	p, err := d.stream.Take(headerSize)
	if err != nil {
		return err
	}
	var padded [packet.HeaderSize]byte
	copy(padded[:], p)
	d.header = packet.ParseHeader(padded[:])
	if d.header.Magic != packet.MagicRequest {
		return stream.ErrOutOfStep
	}
	return nil
}

// form is what an opcode's request looks like, and what serves it.
type form struct {
	serve      func(*Dialect)
	key, value bool
	extras     [2]uint8 // the lengths allowed
}

func formOf(opcode packet.Opcode) form {
	switch opcode {
	case packet.Get, packet.GetQ:
		return form{serve: (*Dialect).get, key: true, extras: [2]uint8{12, 0}}
	case packet.Set, packet.Add, packet.Replace:
		return form{serve: (*Dialect).store, key: true, value: true, extras: [2]uint8{16, 8}}
	case packet.Delete:
		return form{serve: (*Dialect).delete, key: true, extras: [2]uint8{4, 0}}
	case packet.Increment, packet.Decrement:
		return form{serve: (*Dialect).count, key: true, extras: [2]uint8{20, 20}}
	case packet.Flush:
		return form{serve: (*Dialect).flush, extras: [2]uint8{4, 0}}
	case packet.Noop, packet.Quit:
		return form{serve: func(d *Dialect) { d.respond(packet.OK, nil, nil) }}
	case packet.Version:
		return form{serve: func(d *Dialect) { d.respond(packet.OK, nil, []byte(command.ProtocolVersion)) }}
	case opGetRange:
		return form{serve: (*Dialect).getRange, key: true, extras: [2]uint8{20, 20}}
	case opSetRange:
		return form{serve: (*Dialect).setRange, key: true, value: true, extras: [2]uint8{20, 20}}
	default:
		return form{}
	}
}

func (d *Dialect) serveBody() error {
	h, f := &d.header, formOf(d.header.Opcode)
	if h.ValueSize() < 0 {
		d.respond(statusInvalid, nil, nil)
		return stream.ErrOutOfStep
	}
	if status := d.check(f); status != packet.OK {
		d.respond(status, nil, nil) // first, since the key may not have arrived
		if status == packet.TooLarge && h.Opcode == packet.Set {
			head, err := d.stream.Peek(int(h.ExtrasSize) + int(h.KeySize))
			if err != nil {
				return err
			}
			d.session.DropOld(head[h.ExtrasSize:])
		}
		return d.stream.Discard(int64(h.BodySize))
	}
	body, err := d.stream.Take(int(h.BodySize))
	if err != nil {
		d.respond(statusInvalid, nil, nil)
		return err
	}
	d.extras, d.key, d.value = h.SplitBody(body)
	if d.session.Tracing() {
		d.session.Trace(fmt.Appendf(nil, "draft opcode %#02x %s", uint8(h.Opcode), d.key))
	}
	f.serve(d)
	d.extras, d.key, d.value = nil, nil, nil // they would keep a borrowed buffer alive
	if h.Opcode == packet.Quit {
		return command.ErrQuit
	}
	return nil
}

func (d *Dialect) check(f form) packet.Status {
	switch h := &d.header; {
	case f.serve == nil:
		return packet.UnknownCommand
	case !slices.Contains(f.extras[:], h.ExtrasSize), f.key != (h.KeySize > 0), h.KeySize > store.MaxKeySize,
		h.ValueSize() > 0 && !f.value:
		return statusInvalid
	case !d.session.Fits(h.ValueSize()):
		return packet.TooLarge
	}
	return packet.OK
}

func (d *Dialect) respond(status packet.Status, extras, value []byte) {
	if d.datagram {
		_ = d.stream.Flush() // the response before this one; after a failure the stream drops the rest
	}
	h := packet.Header{
		Magic: packet.MagicResponse, Opcode: d.header.Opcode, Opaque: d.header.Opaque,
		KeySize:    uint16(status), // a response has no key, and keeps its status here
		ExtrasSize: uint8(len(extras)), BodySize: uint32(len(extras) + len(value)),
	}
	d.stream.Write(h.Append(d.scratch[:0])[:headerSize])
	d.stream.Write(extras)
	d.stream.Write(value)
}

// outcome answers a request. An error has a status and no body.
func (d *Dialect) outcome(err error, extras, value []byte) {
	status := packet.Internal
	switch {
	case err == nil:
		d.respond(packet.OK, extras, value)
		return
	case errors.Is(err, store.ErrExists), errors.Is(err, store.ErrNotStored) && d.header.Opcode != packet.Replace:
		status = packet.Exists
	case errors.Is(err, store.ErrNotFound), errors.Is(err, store.ErrNotStored):
		status = packet.NotFound
	case errors.Is(err, store.ErrTooLarge):
		status = packet.TooLarge
	case errors.Is(err, store.ErrNotNumber):
		status = packet.NotNumber
	case errors.Is(err, command.ErrFlushDisabled):
		status = packet.UnknownCommand
	case errors.Is(err, store.ErrInvalid), command.IsRefusal(err):
		status = statusInvalid
	}
	d.respond(status, nil, nil)
}
