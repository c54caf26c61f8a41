package repair

import (
	"bytes"
	"cmp"
	"errors"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// merger goes through the keys of all tables in order. Only the tables that reach the key at hand
// are open.
//
// A cursor stands at its first sound entry from that key on, so it has by then reported every
// loss that could cover the key.
type merger struct {
	*builder
	options *pebble.Options
	waiting []*table // in the order of their first keys
	open    []*cursor

	// These may cover a key that is yet to come.
	deletions []deletion
	losses    []loss
}

// loss is keys whose entries in a table cannot be read.
type loss struct {
	span
	table *table
}

// merge gives the new index the latest version of each key, unless a lost one may be later.
func (b *builder) merge(set *tableSet) (err error) {
	m := &merger{builder: b, options: datadir.ReadOnlyOptions(b.old)}
	if set.listed {
		m.waiting = slices.Clone(set.tables)
	} else if err := m.findBounds(set.tables); err != nil {
		return err
	}
	slices.SortFunc(m.waiting, func(a, b *table) int { return bytes.Compare(a.bounds.from, b.bounds.from) })
	defer func() {
		for _, c := range m.open {
			c.close()
		}
	}()
	batch := b.db.NewBatch()
	defer func() { err = errors.Join(err, batch.Close()) }()
	var key []byte
	for {
		latest, err := m.next()
		if err != nil {
			return err
		}
		if latest == nil {
			return batch.Commit(pebble.NoSync)
		}
		key = append(key[:0], latest.key...)
		set.newest = max(set.newest, latest.seq)
		wanted := m.vouches(latest)
		if string(key) == record.LogKey {
			b.positionSound = wanted
			wanted = !latest.deleted // an earlier position still bounds the lost one
		}
		if wanted {
			if err := m.keep(batch, key, latest.value); err != nil {
				return err
			}
		}
		for _, c := range m.open {
			if bytes.Equal(c.key, key) {
				if err := c.advance(); err != nil {
					return err
				}
			}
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
		m.newest = max(m.newest, it.Written)
		m.newestPlace = max(m.newestPlace, it.Place.Segment)
	}
	if err := batch.Set(name, value, nil); err != nil || batch.Len() < batchSize {
		return err
	}
	defer batch.Reset()
	return batch.Commit(pebble.NoSync)
}

// findBounds finds each table's first key, which a manifest would have given. A table that cannot be
// opened may be one that a crash left half written, so no other is doubted for it.
func (m *merger) findBounds(tables []*table) error {
	for _, t := range tables {
		first := t.bounds.to
		c, deletions, err := openCursor(m.options, t, m.meter("merging"), func(span, *damage.Error) { first = t.bounds.from })
		if e := damage.As(err); e != nil {
			m.report.found(e)
			m.report.printf("warning: the keys in %s are not known. Unless a crash left it half written, any item may be missing or back as it was before", m.image.Path(t.name))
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
		t.bounds.from = first
		m.waiting = append(m.waiting, t)
	}
	return nil
}

// next returns the cursor that has the latest version of the first key, or nil at the end.
func (m *merger) next() (*cursor, error) {
	for {
		m.open = slices.DeleteFunc(m.open, func(c *cursor) bool {
			if c.key == nil {
				c.close()
			}
			return c.key == nil
		})
		var latest *cursor
		if len(m.open) > 0 {
			latest = slices.MinFunc(m.open, func(a, b *cursor) int {
				return cmp.Or(bytes.Compare(a.key, b.key), cmp.Compare(b.seq, a.seq), cmp.Compare(a.age, b.age))
			})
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
		m.losses = append(m.losses, loss{s, t})
		m.positionDamaged = m.positionDamaged || s.contains([]byte(record.LogKey))
	}
	c, deletions, err := openCursor(m.options, t, m.meter("merging"), lost)
	if e := damage.As(err); e != nil {
		lost(t.bounds, e)
		return nil
	} else if err != nil {
		return err
	}
	m.open = append(m.open, c)
	m.deletions = append(m.deletions, deletions...)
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
