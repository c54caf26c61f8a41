// Package binary is memcached's binary dialect, with the range opcodes.
// docs/binary.md specifies it.
package binary

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/store"
)

const (
	messageInvalid  = "Invalid arguments"
	messageTooLarge = "Too large."
)

// Dialect serves one session.
type Dialect struct {
	session *command.Session
	stream  *stream.Stream
	request
	scratch [packet.HeaderSize + packet.TotalsSize]byte
	details [packet.DetailsSize]byte
}

// request is the request at hand. Its slices point into the read buffer.
type request struct {
	header packet.Header
	form   form
	bounds packet.RangeHeader

	end, extras, key, value []byte
}

// New returns the dialect for a session.
func New(session *command.Session) *Dialect {
	return &Dialect{session: session, stream: session.Stream}
}

// Serve reads one request and answers it. An error ends the connection.
func (d *Dialect) Serve() error {
	p, err := d.stream.Take(packet.HeaderSize)
	if err != nil {
		return err
	}
	h := packet.ParseHeader(p)
	if h.Magic != packet.MagicRequest {
		return stream.ErrOutOfStep
	}
	loud, quiet := loudOpcode(h.Opcode)
	d.request = request{header: h, form: loudFormOf(loud)}
	d.form.quiet = quiet
	ok, err := d.readBody()
	if ok {
		if d.session.Tracing() {
			d.session.Trace(fmt.Appendf(nil, "opcode %#02x %s", uint8(h.Opcode), d.key))
		}
		d.form.serve(d)
		if loud == packet.Quit {
			err = command.ErrQuit
		}
	}
	d.end, d.extras, d.key, d.value = nil, nil, nil, nil // they would keep a borrowed buffer alive
	return err
}

// readBody checks every length before it reads the body. If it refuses the
// request, it answers it, passes over the body and returns false.
func (d *Dialect) readBody() (ok bool, err error) {
	h, f := &d.header, &d.form
	if h.ValueSize() < 0 {
		d.refuse(packet.Invalid, messageInvalid)
		return false, stream.ErrOutOfStep
	}
	if f.serve == nil {
		return d.skip(packet.UnknownCommand, "Unknown command")
	}
	extrasAt, extrasSize := 0, int(h.ExtrasSize)
	if f.ranged {
		if extrasSize < packet.RangeHeaderSize {
			return d.skip(packet.Invalid, messageInvalid)
		}
		p, err := d.stream.Peek(packet.RangeHeaderSize)
		if err != nil {
			return d.truncated(err)
		}
		d.bounds = packet.ParseRangeHeader(p)
		extrasAt = packet.RangeHeaderSize + int(d.bounds.EndSize)
		// The header's one byte cannot count a long end key, so it may leave it out.
		extrasSize -= packet.RangeHeaderSize
		if extrasSize != f.extras {
			extrasSize -= int(d.bounds.EndSize)
		}
	}
	keyAt := extrasAt + extrasSize
	valueAt := keyAt + int(h.KeySize)
	valueSize := int64(h.BodySize) - int64(valueAt)
	switch {
	case extrasSize != f.extras && (extrasSize != 0 || !f.optionalExtras),
		h.KeySize > store.MaxKeySize, d.bounds.EndSize > store.MaxKeySize,
		h.KeySize == 0 && f.key == needsKey, h.KeySize != 0 && f.key == noKey,
		valueSize < 0, valueSize > 0 && !f.value:
		return d.skip(packet.Invalid, messageInvalid)
	case !d.session.Fits(valueSize):
		d.refuse(packet.TooLarge, messageTooLarge) // first, since the key may not have arrived
		if f.op == store.OpSet && !f.ranged {
			head, err := d.stream.Peek(valueAt)
			if err != nil {
				return false, err
			}
			d.session.DropOld(head[keyAt:])
		}
		return false, d.stream.Discard(int64(h.BodySize))
	}
	body, err := d.stream.Take(int(h.BodySize))
	if err != nil {
		return d.truncated(err)
	}
	d.end = body[extrasAt-int(d.bounds.EndSize) : extrasAt]
	d.extras, d.key, d.value = body[extrasAt:keyAt], body[keyAt:valueAt], body[valueAt:]
	return true, nil
}

func (d *Dialect) skip(status packet.Status, message string) (ok bool, err error) {
	d.refuse(status, message)
	return false, d.stream.Discard(int64(d.header.BodySize))
}

func (d *Dialect) truncated(err error) (bool, error) {
	d.refuse(packet.Invalid, "Truncated request")
	return false, err
}

// Fail answers the latest request with an error: its reply was too large.
func (d *Dialect) Fail(err error) { d.refuse(packet.TooLarge, err.Error()) }

// response is a reply's content.
type response struct {
	status     packet.Status
	cas        uint64
	flags      uint32
	withFlags  bool   // as extras
	details    []byte // further extras
	key, value []byte
}

func (d *Dialect) respond(r response) {
	d.stream.WriteDeferred() // which uses scratch too
	h := packet.Header{
		Magic: packet.MagicResponse, Opcode: d.header.Opcode, Status: r.status, Opaque: d.header.Opaque, CAS: r.cas,
		KeySize: uint16(len(r.key)),
	}
	if r.withFlags {
		h.ExtrasSize = uint8(4 + len(r.details))
	}
	h.BodySize = uint32(int(h.ExtrasSize) + len(r.key) + len(r.value))
	head := h.Append(d.scratch[:0])
	if r.withFlags {
		head = append(binary.BigEndian.AppendUint32(head, r.flags), r.details...)
	}
	d.stream.Write(head)
	d.stream.Write(r.key)
	d.stream.Write(r.value)
}

// numbers encodes a value for respond, in the scratch space that it leaves free.
func (d *Dialect) numbers(ns ...uint64) []byte {
	value := d.scratch[packet.HeaderSize:packet.HeaderSize]
	for _, n := range ns {
		value = binary.BigEndian.AppendUint64(value, n)
	}
	return value
}

// refuse answers with a status and a message. Where memcached has a message, it is the same.
func (d *Dialect) refuse(status packet.Status, message string) {
	d.respond(response{status: status, value: []byte(message)})
}

// outcome answers a request: with r if it succeeded and is not quiet.
func (d *Dialect) outcome(err error, r response) {
	switch {
	case err == nil && d.form.quiet:
	case err == nil:
		d.respond(r)
	case errors.Is(err, store.ErrNotFound), errors.Is(err, store.ErrNotStored) && d.form.op == store.OpReplace:
		d.refuse(packet.NotFound, "Not found")
	case errors.Is(err, store.ErrExists), errors.Is(err, store.ErrNotStored) && d.form.op == store.OpAdd:
		d.refuse(packet.Exists, "Data exists for key.")
	case errors.Is(err, store.ErrNotStored):
		d.refuse(packet.NotStored, "Not stored.")
	case errors.Is(err, store.ErrNotNumber):
		d.refuse(packet.NotNumber, "Non-numeric server-side value for incr or decr")
	case errors.Is(err, store.ErrTooLarge):
		d.refuse(packet.TooLarge, messageTooLarge)
	case errors.Is(err, command.ErrFlushDisabled), errors.Is(err, command.ErrReadOnly):
		d.refuse(packet.Denied, err.Error())
	case errors.Is(err, store.ErrInvalid), command.IsRefusal(err):
		d.refuse(packet.Invalid, err.Error())
	case errors.Is(err, store.ErrNoSpace):
		d.refuse(packet.NoSpace, err.Error())
	case errors.Is(err, store.ErrNotSupported):
		d.refuse(packet.NotSupported, err.Error())
	default:
		d.refuse(packet.Internal, err.Error())
	}
}
