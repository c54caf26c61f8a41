package binary

import (
	"errors"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/store"
)

// get serves the gets, the gats and touch. A quiet one is silent on a miss.
func (d *Dialect) get() {
	var it *store.Item
	var err error
	if d.form.op == store.OpTouch {
		it, err = d.session.Write(store.Change{Op: store.OpTouch, Key: d.key, Expiry: d.session.ExpiryAt(d.extras), SkipValue: d.header.Opcode == packet.Touch})
	} else {
		d.lookAhead()
		it, err = d.session.Get(d.key)
	}
	var r response
	if d.form.echoKey {
		r.key = d.key
	}
	switch missing := errors.Is(err, store.ErrNotFound); {
	case err == nil:
		r.cas, r.flags, r.withFlags = it.CAS, it.Flags, true
		if d.header.Opcode != packet.Touch {
			r.value = it.Value
		}
		d.respond(r)
	case missing && d.form.quiet:
	case missing && d.form.echoKey:
		r.status = packet.NotFound
		d.respond(r)
	default:
		d.outcome(err, r)
	}
}

// lookAhead hints at the keys of this request and of those that follow with only a key.
func (d *Dialect) lookAhead() {
	l := &d.session.Lookahead
	if !l.Due() {
		return
	}
	key, input := d.key, d.stream.Buffered()
	for l.Add(key) && len(input) > packet.HeaderSize {
		h := packet.ParseHeader(input)
		end := packet.HeaderSize + int(h.KeySize)
		if h.BodySize != uint32(h.KeySize) || end > len(input) {
			break
		}
		key, input = input[packet.HeaderSize:end], input[end:]
	}
	l.Send()
}

func (d *Dialect) store() {
	c := store.Change{Op: d.form.op, Key: d.key, Value: d.value, CAS: d.header.CAS}
	if len(d.extras) > 0 {
		d.session.ParseItem(&c, d.extras)
		if c.CAS != 0 {
			c.Op = store.OpCAS
		}
	}
	d.write(c)
}

func (d *Dialect) delete() {
	d.write(store.Change{Op: store.OpDelete, Key: d.key, CAS: d.header.CAS})
}

func (d *Dialect) count() {
	c := store.Change{Op: d.form.op, Key: d.key, CAS: d.header.CAS}
	d.session.ParseCounter(&c, d.extras)
	d.write(c)
}

// write makes a change and answers it, now or together with those that follow.
func (d *Dialect) write(c store.Change) {
	if !d.session.Queues(&c) {
		it, err := d.session.Write(c)
		d.written(&c, it, err)
		return
	}
	header, form := d.header, d.form
	d.session.Queue(c, func(c *store.Change, it *store.Item, err error) {
		atHand := d.request // the later one that is being served by now
		d.header, d.form = header, form
		d.written(c, it, err)
		d.request = atHand
	})
}

func (d *Dialect) written(c *store.Change, it *store.Item, err error) {
	switch c.Op {
	case store.OpDelete:
		d.outcome(err, response{})
	case store.OpIncr, store.OpDecr:
		n, _ := it.Number() // it is one unless there is an error
		d.outcome(err, response{cas: it.CAS, value: d.numbers(n)})
	default:
		if err != nil && d.form.op == store.OpSet {
			d.session.SetFailed(c.Key, err)
		}
		d.outcome(err, response{cas: it.CAS})
	}
}

func (d *Dialect) flush() { d.outcome(d.session.Flush(d.session.ExpiryAt(d.extras)), response{}) }

func (d *Dialect) stat() {
	stats, err := d.session.Report(string(d.key))
	for _, stat := range stats {
		d.respond(response{key: []byte(stat.Name), value: []byte(stat.Value)})
	}
	d.outcome(err, response{})
}

func (d *Dialect) version() { d.respond(response{value: []byte(command.ProtocolVersion)}) }

func (d *Dialect) noop() { d.outcome(nil, response{}) }
