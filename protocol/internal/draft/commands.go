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
	c := store.Change{Op: store.OpSet, Key: d.key, Value: d.value, Flags: binary.BigEndian.Uint32(d.extras), Expiry: d.session.ExpiryAt(d.extras[4:])}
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
	c := store.Change{Op: store.OpDelete, Key: d.key}
	if len(d.extras) > 0 {
		if c.Expiry = d.session.ExpiryAt(d.extras); c.Expiry != store.Never {
			c.Op = store.OpHold
		}
	}
	_, err := d.session.Write(c)
	d.outcome(err, nil, nil)
}

func (d *Dialect) count() {
	c := store.Change{Op: store.OpIncr, Key: d.key}
	if d.header.Opcode == packet.Decrement {
		c.Op = store.OpDecr
	}
	d.session.Counting(&c, d.extras)
	it, err := d.session.Write(c)
	n, _ := it.Number() // it is one unless there is an error
	d.outcome(err, nil, binary.BigEndian.AppendUint64(nil, n))
}

func (d *Dialect) flush() {
	var delay uint32
	if len(d.extras) > 0 {
		delay = binary.BigEndian.Uint32(d.extras)
	}
	d.outcome(d.session.Flush(int64(delay)), nil, nil)
}

// part is the extras of Get Range and Set Range: a range of one value's bytes.
type part struct {
	flags          uint32
	version        uint64
	offset, length int64
}

func (d *Dialect) parsePart() part {
	return part{
		flags: binary.BigEndian.Uint32(d.extras), version: binary.BigEndian.Uint64(d.extras[4:]),
		offset: int64(binary.BigEndian.Uint32(d.extras[12:])), length: int64(binary.BigEndian.Uint32(d.extras[16:])),
	}
}

func partExtras(it *store.Item, offset int64, length int) []byte {
	extras := binary.BigEndian.AppendUint32(versionExtras(it), uint32(offset))
	extras = binary.BigEndian.AppendUint32(extras, uint32(length))
	return binary.BigEndian.AppendUint32(extras, uint32(len(it.Value)))
}

func (d *Dialect) getRange() {
	p := d.parsePart()
	it, err := d.session.Get(d.key)
	if err == nil && p.version != 0 && p.version != it.CAS {
		err = store.ErrExists
	}
	if err != nil {
		d.Fail(err)
		return
	}
	rest := it.Value[min(p.offset, int64(len(it.Value))):]
	if p.length != 0 {
		rest = rest[:min(p.length, int64(len(rest)))]
	}
	for first := true; first || len(rest) > 0; first = false {
		n := len(rest)
		if d.datagram {
			n = min(n, maxPart)
		}
		d.respond(packet.OK, partExtras(it, p.offset, n), rest[:n])
		p.offset, rest = p.offset+int64(n), rest[n:]
	}
}

func (d *Dialect) setRange() {
	p := d.parsePart()
	if p.length != 0 && p.length != int64(len(d.value)) {
		d.Fail(store.ErrInvalid)
		return
	}
	it, err := d.session.Write(store.Change{
		Op: store.OpPatch, Key: d.key, Value: d.value, Offset: int(min(p.offset, store.MaxValueSize+1)),
		CAS: p.version, Create: true, Flags: p.flags,
	})
	d.outcome(err, partExtras(it, p.offset, len(d.value)), nil)
}
