package draft

import (
	"encoding/binary"
	"errors"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/store"
)

const (
	partExtrasSize = 24
	maxPart        = maxDatagram - headerSize - partExtrasSize
)

func (d *Dialect) get() {
	it, err := d.session.Get(d.key)
	extras := versionExtras(it)
	switch {
	case d.header.Opcode == packet.GetQ && errors.Is(err, store.ErrNotFound):
	case err == nil && d.datagram && headerSize+len(extras)+len(it.Value) > maxDatagram:
		d.header.Opcode = opGetRange
		d.respond(statusPartial, partExtras(it, 0, maxPart), it.Value[:maxPart])
	default:
		d.outcome(err, extras, it.Value)
	}
}

func (d *Dialect) store() {
	c := store.Change{Op: store.OpSet, Key: d.key, Value: d.value}
	d.session.ParseItem(&c, d.extras)
	if len(d.extras) > 8 {
		c.CAS = binary.BigEndian.Uint64(d.extras[8:])
	}
	switch {
	case c.CAS != 0 && d.header.Opcode == packet.Add:
		c.Op, c.CAS, c.Version = store.OpCAS, command.NoSuchCAS, command.NoSuchCAS // the item must exist and must not
	case c.CAS != 0:
		c.Op = store.OpCAS
	case d.header.Opcode == packet.Add:
		c.Op = store.OpAdd
	case d.header.Opcode == packet.Replace:
		c.Op = store.OpReplace
	}
	it, err := d.session.Write(c)
	if err != nil && d.header.Opcode == packet.Set {
		d.session.SetFailed(c.Key, err)
	}
	d.outcome(err, binary.BigEndian.AppendUint64(d.extras[:8:8], it.CAS), nil)
}

func (d *Dialect) delete() {
	c := store.Change{Op: store.OpDelete, Key: d.key, Expiry: d.session.ExpiryAt(d.extras)}
	if c.Expiry != store.Never {
		c.Op = store.OpHold
	}
	_, err := d.session.Write(c)
	d.outcome(err, nil, nil)
}

func (d *Dialect) count() {
	c := store.Change{Op: store.OpIncr, Key: d.key}
	if d.header.Opcode == packet.Decrement {
		c.Op = store.OpDecr
	}
	d.session.ParseCounter(&c, d.extras)
	it, err := d.session.Write(c)
	n, _ := it.Number() // it is one unless there is an error
	d.outcome(err, nil, binary.BigEndian.AppendUint64(nil, n))
}

func (d *Dialect) flush() { d.outcome(d.session.Flush(d.session.ExpiryAt(d.extras)), nil, nil) }

// parsePart reads the extras of Get Range and Set Range, which name a range of one value's bytes.
// The flags come before these.
func (d *Dialect) parsePart() (version uint64, offset, length int64) {
	version = binary.BigEndian.Uint64(d.extras[4:])
	return version, int64(binary.BigEndian.Uint32(d.extras[12:])), int64(binary.BigEndian.Uint32(d.extras[16:]))
}

// versionExtras is the flags and the data version, which begin most responses.
func versionExtras(it *store.Item) []byte {
	extras := binary.BigEndian.AppendUint32(make([]byte, 0, partExtrasSize), it.Flags)
	return binary.BigEndian.AppendUint64(extras, it.CAS)
}

func partExtras(it *store.Item, offset int64, length int) []byte {
	extras := binary.BigEndian.AppendUint32(versionExtras(it), uint32(offset))
	extras = binary.BigEndian.AppendUint32(extras, uint32(length))
	return binary.BigEndian.AppendUint32(extras, uint32(len(it.Value)))
}

func (d *Dialect) getRange() {
	version, offset, length := d.parsePart()
	it, err := d.session.Get(d.key)
	if err == nil && version != 0 && version != it.CAS {
		err = store.ErrExists
	}
	if err != nil {
		d.Fail(err)
		return
	}
	rest := it.Value[min(offset, int64(len(it.Value))):]
	if length != 0 {
		rest = rest[:min(length, int64(len(rest)))]
	}
	for first := true; first || len(rest) > 0; first = false {
		n := len(rest)
		if d.datagram {
			n = min(n, maxPart)
		}
		d.respond(packet.OK, partExtras(it, offset, n), rest[:n])
		offset += int64(n)
		rest = rest[n:]
	}
}

func (d *Dialect) setRange() {
	version, offset, length := d.parsePart()
	if length != 0 && length != int64(len(d.value)) {
		d.Fail(store.ErrInvalid)
		return
	}
	it, err := d.session.Write(store.Change{
		Op: store.OpPatch, Key: d.key, Value: d.value, Offset: int(min(offset, store.MaxValueSize+1)),
		CAS: version, Create: true, Flags: binary.BigEndian.Uint32(d.extras),
	})
	d.outcome(err, partExtras(it, offset, len(d.value)), nil)
}
