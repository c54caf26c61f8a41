package binary

import (
	"encoding/binary"

	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

func (d *Dialect) interval() rangeops.Interval {
	return rangeops.Interval{
		Start: d.key, IncludeStart: d.bounds.Flags&packet.IncludeStart != 0,
		End: d.end, IncludeEnd: d.bounds.Flags&packet.IncludeEnd != 0,
	}
}

func (d *Dialect) rangeGet() {
	q := rangeops.Query{Interval: d.interval(), Limit: uint64(d.bounds.Limit), Reverse: d.header.Opcode == packet.RangeGetReverse}
	err := d.session.RangeGet(q, d.bounds.Flags&packet.NoValues != 0, func(key []byte, it *store.Item, size int) bool {
		item := response{cas: it.CAS, flags: it.Flags, withFlags: true, key: key, value: it.Value}
		if d.bounds.Flags&packet.Detailed != 0 {
			item.details = binary.BigEndian.AppendUint64(d.details[:0], uint64(it.Expiry))
			item.details = binary.BigEndian.AppendUint32(item.details, uint32(size))
		}
		d.respond(item)
		return d.stream.Err() == nil
	})
	d.outcome(err, response{})
}

func (d *Dialect) rangeCount() {
	t, err := d.session.RangeCount(d.interval(), uint64(d.bounds.Limit))
	d.outcome(err, response{value: d.numbers(t.Items, t.Bytes, t.Counters, t.SumHigh, t.SumLow)})
}

func (d *Dialect) rangeDrain() {
	result, err := d.session.RangeChange(rangeops.Request{Drain: &rangeops.Drain{Prefix: d.key, Into: d.value}}, nil)
	d.outcome(err, response{value: d.numbers(result.Changed, result.Skipped)})
}

func (d *Dialect) rangeChange() {
	r := rangeops.Request{Interval: d.interval(), Limit: uint64(d.bounds.Limit), Change: store.Change{Op: d.form.op, Value: d.value}}
	r.Reset = d.header.Opcode == packet.RangeReset || d.header.Opcode == packet.RangeResetQ
	counting := d.form.op == store.OpIncr || d.form.op == store.OpDecr
	switch {
	case counting && !r.Reset:
		r.Change.Delta = binary.BigEndian.Uint64(d.extras)
	case d.form.op == store.OpSet:
		d.session.ParseItem(&r.Change, d.extras)
	case d.form.op == store.OpTouch:
		r.Change.Expiry = d.session.ExpiryAt(d.extras)
	}
	var list rangeops.Visitor
	if !d.form.quiet {
		list = func(key []byte, it *store.Item) bool {
			item := response{cas: it.CAS, key: key}
			if n, ok := it.Number(); counting && ok {
				item.value = d.numbers(n)
			}
			d.respond(item)
			return d.stream.Err() == nil
		}
	}
	result, err := d.session.RangeChange(r, list)
	if err == nil && d.bounds.Flags&packet.Summarise != 0 {
		d.respond(response{value: d.numbers(result.Changed, result.Skipped)})
	} else {
		d.outcome(err, response{})
	}
}
