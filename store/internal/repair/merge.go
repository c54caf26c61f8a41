package repair

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// merger goes through the keys of all tables in order. Only the tables that reach the key at hand
// are open.
//
// A cursor stands at its first sound entry from that key on, so it has by then reported every
// loss that could cover the key.
type merger struct {
	*builder
	set     *tableSet
	waiting []*table // in the order of their first keys
	open    []*cursor

	// Those that may cover a key yet to come.
	deletions []deletion
	losses    []loss
}

// merge gives the new index the latest version of each key, unless a lost one may be later.
func (b *builder) merge(set *tableSet) (err error) {
	m := &merger{builder: b, set: set}
	if m.waiting = slices.Clone(set.tables); !set.listed {
		if err := m.findBounds(); err != nil {
			return err
		}
	}
	slices.SortFunc(m.waiting, func(a, b *table) int { return bytes.Compare(a.bounds.from, b.bounds.from) })
	defer func() {
		for _, c := range m.open {
			c.close()
		}
	}()
	batch := b.db.NewBatch()
	defer func() { err = errors.Join(err, batch.Close()) }()
	positionVouched := false
	for key := []byte(nil); ; {
		latest, err := m.next()
		if latest == nil || err != nil {
			b.positionLost = !positionVouched && set.lostKey([]byte(record.LogKey))
			return cmp.Or(err, batch.Commit(pebble.NoSync))
		}
		key, set.newest = append(key[:0], latest.key...), max(set.newest, latest.seq)
		vouched, isPosition := m.vouches(latest), string(key) == record.LogKey
		if isPosition {
			positionVouched = vouched
		}
		if vouched || isPosition && !latest.deleted { // an earlier position still bounds the lost one
			err = m.keep(batch, key, latest.value)
		}
		for i := 0; i < len(m.open) && err == nil; i++ {
			if bytes.Equal(m.open[i].key, key) {
				err = m.open[i].advance()
			}
		}
		if err != nil {
			return err
		}
	}
}

func (m *merger) keep(batch *pebble.Batch, name, value []byte) error {
	if key, isItem := record.ItemKey(name); isItem {
		var it record.Item
		if it.Decode(key, value) != nil {
			m.report.lostItem(key)
			return nil //nolint:nilerr // it has been reported
		}
		m.newest, m.newestPlace = max(m.newest, it.Written), max(m.newestPlace, it.Place.Segment)
	}
	if err := batch.Set(name, value, nil); err != nil || batch.Len() < batchSize {
		return err
	}
	defer batch.Reset()
	return batch.Commit(pebble.NoSync)
}

// findBounds does for the manifest. A table that cannot be opened may be one that a crash left
// half written, so no other is doubted for it.
func (m *merger) findBounds() error {
	m.waiting = nil
	for _, t := range m.set.tables {
		first := t.bounds.to
		c, deletions, err := openCursor(m.set, t, m.meter("merging"), func(span, *damage.Error) { first = t.bounds.from })
		if e := damage.As(err); e != nil {
			m.report.found(e)
			m.report.warn("the keys in " + m.image.Path(t.name) + " are not known. Unless a crash left it half written, any item may be missing or back as it was before")
			continue
		} else if err != nil {
			return err
		}
		if c.key != nil && bytes.Compare(c.key, first) < 0 {
			first = bytes.Clone(c.key)
		}
		if len(deletions) > 0 && bytes.Compare(deletions[0].from, first) < 0 {
			first = deletions[0].from
		}
		c.close()
		t.bounds.from, m.waiting = first, append(m.waiting, t)
	}
	return nil
}

// next returns the cursor that has the latest version of the first key, or nil at the end.
func (m *merger) next() (latest *cursor, err error) {
	for {
		m.open, latest = slices.DeleteFunc(m.open, func(c *cursor) bool {
			if c.key == nil {
				c.close()
			}
			return c.key == nil
		}), nil
		for _, c := range m.open {
			if latest == nil || cmp.Or(bytes.Compare(c.key, latest.key), cmp.Compare(latest.seq, c.seq), cmp.Compare(c.age, latest.age)) < 0 {
				latest = c
			}
		}
		if len(m.waiting) == 0 || latest != nil && bytes.Compare(m.waiting[0].bounds.from, latest.key) > 0 {
			return latest, nil
		}
		if err := m.openNext(); err != nil {
			return nil, err
		}
	}
}

func (m *merger) openNext() error {
	t := m.waiting[0]
	m.waiting = m.waiting[1:]
	lost := func(s span, cause *damage.Error) {
		m.report.found(cause)
		m.report.lostSpan(s)
		m.losses, m.set.losses = append(m.losses, loss{s, t}), append(m.set.losses, loss{s, t})
	}
	c, deletions, err := openCursor(m.set, t, m.meter("merging"), lost)
	if e := damage.As(err); e != nil {
		lost(t.bounds, e)
		return nil
	} else if err != nil {
		return err
	}
	m.open, m.deletions = append(m.open, c), append(m.deletions, deletions...)
	return nil
}

// vouches reports whether the entry at a cursor is sure to be the key's value.
func (m *merger) vouches(c *cursor) bool {
	m.deletions = slices.DeleteFunc(m.deletions, func(d deletion) bool { return bytes.Compare(d.to, c.key) <= 0 })
	m.losses = slices.DeleteFunc(m.losses, func(l loss) bool { return bytes.Compare(l.to, c.key) <= 0 })
	return !c.deleted &&
		!slices.ContainsFunc(m.deletions, func(d deletion) bool { return d.seq > c.seq && d.contains(c.key) }) &&
		!slices.ContainsFunc(m.losses, func(l loss) bool { return l.table.age <= c.age && l.contains(c.key) })
}
