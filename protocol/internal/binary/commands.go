package binary

import (
	"encoding/binary"
	"errors"
	"strings"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/store"
)

// get serves the gets, the gats and touch. A quiet one is silent on a miss.
func (d *Dialect) get() error {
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
	return nil
}

// lookAhead hints at the keys of this request and of those that follow with only a key.
func (d *Dialect) lookAhead() {
	l := &d.session.Lookahead
	if !l.Due() {
		return
	}
	for key, input := d.key, d.stream.Buffered(); l.Add(key) && len(input) > packet.HeaderSize; {
		h := packet.ParseHeader(input)
		end := packet.HeaderSize + int(h.KeySize)
		if h.BodySize != uint32(h.KeySize) || end > len(input) {
			break
		}
		key, input = input[packet.HeaderSize:end], input[end:]
	}
	l.Send()
}

// parseItem reads the flags and the expiry of a set.
func (d *Dialect) parseItem(c *store.Change) {
	c.Flags, c.Expiry = binary.BigEndian.Uint32(d.extras), d.session.ExpiryAt(d.extras[4:])
}

func (d *Dialect) store() error {
	c := store.Change{Op: d.form.op, Key: d.key, Value: d.value, CAS: d.header.CAS}
	if len(d.extras) > 0 {
		if d.parseItem(&c); c.CAS != 0 {
			c.Op = store.OpCAS
		}
	}
	d.write(c)
	return nil
}

func (d *Dialect) delete() error {
	d.write(store.Change{Op: store.OpDelete, Key: d.key, CAS: d.header.CAS})
	return nil
}

func (d *Dialect) count() error {
	c := store.Change{Op: d.form.op, Key: d.key, CAS: d.header.CAS}
	d.session.Counting(&c, d.extras)
	d.write(c)
	return nil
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
		atHand := d.request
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

func (d *Dialect) flush() error {
	var delay uint32
	if len(d.extras) > 0 {
		delay = binary.BigEndian.Uint32(d.extras)
	}
	d.outcome(d.session.Flush(int64(delay)), response{})
	return nil
}

func (d *Dialect) stat() error {
	d.stream.Settle()
	if err := d.session.MayAsk(string(d.key)); err != nil {
		d.outcome(err, response{})
		return nil
	}
	var stats []command.Stat
	var ok bool
	if action, isDetail := strings.CutPrefix(string(d.key), "detail "); isDetail {
		var dump string
		if dump, ok = d.session.Detail(action); dump != "" {
			stats = []command.Stat{{Name: "detailed", Value: dump}}
		}
	} else {
		stats, ok = d.session.Stats(string(d.key))
	}
	for _, stat := range stats {
		d.respond(response{key: []byte(stat.Name), value: []byte(stat.Value)})
	}
	if ok {
		d.respond(response{})
	} else {
		d.refuse(packet.NotFound, "")
	}
	return nil
}

func (d *Dialect) version() error {
	d.respond(response{value: []byte(command.ProtocolVersion)})
	return nil
}

func (d *Dialect) noop() error {
	d.respond(response{})
	return nil
}

func (d *Dialect) quit() error {
	d.outcome(nil, response{})
	return command.ErrQuit
}
