// Package draft is the binary protocol as drafted in 2007, with its extension
// for UDP. docs/draft.md specifies it.
package draft

import (
	"encoding/binary"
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
	if d.readHeader() != nil {
		return false
	}
	if int64(size) != headerSize+int64(d.header.BodySize) {
		d.respond(statusInvalid, nil, nil)
		return true
	}
	_ = d.serveBody() // there is no connection for an error to end
	return true
}

// Fail answers the latest request with a server error.
func (d *Dialect) Fail(err error) { d.outcome(err, nil, nil) }

func (d *Dialect) readHeader() error {
	p, err := d.stream.Take(headerSize)
	if err != nil {
		return err
	}
	clear(d.scratch[copy(d.scratch[:], p):])
	if d.header = packet.ParseHeader(d.scratch[:]); d.header.Magic != packet.MagicRequest {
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
		// A datagram is whole, and respond sends at once. On a connection the key may not have arrived.
		if d.datagram {
			d.dropOld(status)
		}
		if d.respond(status, nil, nil); !d.datagram {
			d.dropOld(status)
		}
		return d.stream.Discard(int64(h.BodySize))
	}
	body, err := d.stream.Take(int(h.BodySize))
	if err != nil {
		d.respond(statusInvalid, nil, nil)
		return err
	}
	valueAt := int(h.ExtrasSize) + int(h.KeySize)
	d.extras, d.key, d.value = body[:h.ExtrasSize], body[h.ExtrasSize:valueAt], body[valueAt:]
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

// dropOld reads ahead to the key of a Set that check found too large.
func (d *Dialect) dropOld(status packet.Status) {
	if h := &d.header; status == packet.TooLarge && h.Opcode == packet.Set {
		if head, err := d.stream.Peek(int(h.ExtrasSize) + int(h.KeySize)); err == nil { // the next read meets an error again
			d.session.DropOld(head[h.ExtrasSize:])
		}
	}
}

func (d *Dialect) check(f form) packet.Status {
	switch h := &d.header; {
	case f.serve == nil:
		return packet.UnknownCommand
	case !slices.Contains(f.extras[:], h.ExtrasSize), f.key != (h.KeySize > 0), h.KeySize > store.MaxKeySize,
		h.ValueSize() > 0 && !f.value:
		return statusInvalid
	case !d.session.Admit(int(min(h.ValueSize(), store.MaxValueSize+1))):
		return packet.TooLarge
	}
	return packet.OK
}

func (d *Dialect) respond(status packet.Status, extras, value []byte) {
	h := packet.Header{
		Magic: packet.MagicResponse, Opcode: d.header.Opcode, Opaque: d.header.Opaque,
		KeySize:    uint16(status), // a response has no key, and keeps its status here
		ExtrasSize: uint8(len(extras)), BodySize: uint32(len(extras) + len(value)),
	}
	d.stream.Write(h.Append(d.scratch[:0])[:headerSize])
	d.stream.Write(extras)
	d.stream.Write(value)
	if d.datagram {
		_ = d.stream.Flush() // after a failure the stream drops the rest
	}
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

// versionExtras is the flags and the data version, which begin most responses.
func versionExtras(it *store.Item) []byte {
	return binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint32(make([]byte, 0, partExtrasSize), it.Flags), it.CAS)
}
