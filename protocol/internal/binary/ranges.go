package binary

import (
	"encoding/binary"

	"github.com/cairn-kv/cairn/protocol/internal/command"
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

func (d *Dialect) rangeGet() error {
	q := rangeops.Query{Interval: d.interval(), Limit: uint64(d.bounds.Limit)}
	d.outcome(d.session.RangeGet(q, func(key []byte, it *store.Item) {
		d.respond(response{cas: it.CAS, flags: it.Flags, withFlags: true, key: key, value: it.Value})
	}), response{})
	return nil
}

func (d *Dialect) rangeChange() error {
	r := rangeops.Request{Interval: d.interval(), Limit: uint64(d.bounds.Limit), Change: store.Change{Op: d.form.op, Value: d.value}}
	counting := d.form.op == store.OpIncr || d.form.op == store.OpDecr
	if counting {
		r.Change.Delta = binary.BigEndian.Uint64(d.extras)
	} else if d.form.op == store.OpSet {
		d.parseItem(&r.Change)
	}
	var list command.Printer
	if !d.form.quiet {
		list = func(key []byte, it *store.Item) {
			item := response{cas: it.CAS, key: key}
			if n, ok := it.Number(); counting && ok {
				item.value = d.numbers(n)
			}
			d.respond(item)
		}
	}
	result, err := d.session.RangeChange(r, list)
	if err == nil && d.bounds.Flags&packet.Summarise != 0 {
		d.respond(response{value: d.numbers(result.Changed, result.Skipped)})
	} else {
		d.outcome(err, response{})
	}
	return nil
}
