package repair

import (
	"bytes"
	"cmp"
	"context"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/index"
)

// cursor reads the entries of a table in order, and passes over damaged blocks.
type cursor struct {
	*table
	reader *sstable.Reader
	iter   sstable.Iterator
	lost   func(span, *damage.Error)

	// The entry at which it stands. key is nil at the end.
	key, value []byte
	seq        pebble.SeqNum
	deleted    bool

	unread []byte // the first key that it has not passed
}

// deletion is a range tombstone.
type deletion struct {
	span
	seq pebble.SeqNum
}

// openCursor returns a cursor at the first entry. The table's range tombstones may cover its own
// entries, so it is of no use without them.
func openCursor(set *tableSet, t *table, meter func(int64) error, lost func(span, *damage.Error)) (c *cursor, deletions []deletion, err error) {
	c = &cursor{table: t, lost: lost}
	if c.reader, err = datadir.OpenTable(set.options, t.name, meter); err != nil {
		return nil, nil, err
	}
	if deletions, err = c.readDeletions(); err == nil {
		err = c.seek(t.bounds.from)
	}
	if err != nil {
		c.close()
		return nil, nil, datadir.TableError(t.name, err)
	}
	return c, deletions, nil
}

func (c *cursor) readDeletions() (all []deletion, err error) {
	iter, err := c.reader.NewRawRangeDelIter(context.Background(), sstable.NoFragmentTransforms, sstable.NoReadEnv)
	if iter == nil || err != nil {
		return nil, err
	}
	defer iter.Close()
	s, err := iter.First()
	for ; s != nil && err == nil; s, err = iter.Next() {
		from, to := max(string(s.Start), string(c.bounds.from)), min(string(s.End), string(c.bounds.to))
		all = append(all, deletion{span{[]byte(from), []byte(to)}, cmp.Or(c.table.seq, s.LargestSeqNum())})
	}
	return all, err
}

func (c *cursor) close() {
	c.closeIter()
	_ = c.reader.Close() // it was only read
}

func (c *cursor) closeIter() {
	if c.iter != nil {
		_ = c.iter.Close() // its error has been seen
		c.iter = nil
	}
}

// trySeek uses a new iterator, since one that has failed may not be used again.
func (c *cursor) trySeek(key []byte) (err error) {
	c.closeIter()
	if c.iter, err = c.reader.NewIter(sstable.NoTransforms, nil, nil, sstable.AssertNoBlobHandles); err != nil {
		return datadir.TableError(c.name, err)
	}
	kv := c.iter.SeekGE(key, 0)
	if kv == nil {
		return c.end()
	}
	c.take(kv.K, kv.InPlaceValue())
	return nil
}

func (c *cursor) end() error {
	c.key = nil
	return datadir.TableError(c.name, c.iter.Error())
}

func (c *cursor) take(key sstable.InternalKey, value []byte) {
	c.key, c.value, c.seq = key.UserKey, value, cmp.Or(c.table.seq, key.SeqNum())
	c.deleted = key.Kind() != pebble.InternalKeyKindSet && key.Kind() != pebble.InternalKeyKindSetWithDelete
	if !c.bounds.contains(c.key) {
		c.key = nil
	}
}

func (c *cursor) seek(key []byte) error {
	for {
		e := c.trySeek(key)
		if damage.As(e) == nil {
			return e
		}
		var failure error
		next := index.PastDamage(key, func(key []byte) bool {
			err := c.trySeek(key)
			if damage.As(err) == nil {
				failure = cmp.Or(failure, err)
			}
			return damage.As(err) != nil
		})
		if failure != nil {
			return failure
		}
		if next == nil || bytes.Compare(next, c.bounds.to) >= 0 {
			c.lost(span{bytes.Clone(key), c.bounds.to}, damage.As(e))
			c.key = nil
			return nil
		}
		c.lost(span{bytes.Clone(key), next}, damage.As(e))
		key = next
	}
}

// advance goes to the latest version of the next key.
func (c *cursor) advance() error {
	c.unread = append(append(c.unread[:0], c.key...), 0)
	for {
		kv := c.iter.Next()
		if kv == nil {
			if err := c.end(); damage.As(err) == nil {
				return err
			}
			return c.seek(c.unread)
		}
		if bytes.Compare(kv.K.UserKey, c.unread) >= 0 {
			c.take(kv.K, kv.InPlaceValue())
			return nil
		}
	}
}
