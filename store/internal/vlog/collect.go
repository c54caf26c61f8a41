package vlog

import (
	"bytes"
	"context"
	"errors"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

const (
	// A collection looks up this many keys together, in order, which is several times as
	// fast as one at a time.
	lookupItems = 4096

	// It holds up commits while it moves this much.
	moveBytes = 256 << 10

	// The filter of the keys that are written meanwhile has this size. Once it is crowded, more
	// keys are looked up twice.
	writtenFilterWords = 4096
)

// notDurable stands for the pinClock of a drop that may not be on the disk yet.
const notDurable = math.MaxUint64

// Entry is a value in a segment. Until Current has seen it, it may be dead, and its Item
// has only a Place, without the Sum.
type Entry struct {
	Key  []byte
	Item record.Item

	// Damage is why Current could not look the key up, or Move could not read the value.
	Damage error
}

func (e *Entry) isValueOf(it *record.Item) bool {
	return it.Place.Segment == e.Item.Place.Segment && it.Place.Offset == e.Item.Place.Offset
}

// Collect empties a segment and removes it. It passes the values to evacuate, some thousands
// at a time, which must Move each one unless Current shows that it is no item's value. Calls
// must not overlap.
func (s *Store) Collect(ctx context.Context, number uint64, evacuate func([]Entry) error) error {
	s.commitMu.Lock()
	var err error
	if number == s.log.End().Segment {
		err = s.log.Rotate()
	}
	s.mu.Lock()
	listed, imports := s.segments[number], s.imports
	live := listed != nil && listed.live > 0
	s.mu.Unlock()
	s.commitMu.Unlock()
	if listed == nil || err != nil {
		return err
	}
	if live {
		err := s.empty(number, func(entries []Entry) error {
			s.noteWritesIn(newKeyFilter(writtenFilterWords))
			defer s.noteWritesIn(nil)
			return evacuate(entries)
		})
		if err != nil {
			return err
		}
	}
	return s.drop(ctx, number, imports)
}

// noteWritesIn has the indexer add to a filter each key that a commit changes from now on.
func (s *Store) noteWritesIn(written *keyFilter) {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	s.indexer.written = written
}

func (s *Store) empty(number uint64, evacuate func([]Entry) error) error {
	var entries []Entry
	var failure error // of evacuate
	err := s.log.Scan(number, func(r wal.Record) error {
		return eachEffect(r, func(e effect) error {
			if e.item == nil || !e.item.InLog() {
				return nil
			}
			entries = append(entries, Entry{Key: bytes.Clone(e.name[1:]), Item: record.Item{Place: e.item.Place}})
			if len(entries) == lookupItems {
				failure = evacuate(entries)
				entries = entries[:0]
			}
			return failure
		})
	})
	if failure == nil && damage.As(err) != nil {
		return s.emptyByIndex(number, evacuate)
	} else if err != nil {
		return err
	}
	return evacuate(entries)
}

// Current returns those entries that are the values of items, with their headers, and those
// that damage to the index leaves in doubt. It reuses the slice.
func (s *Store) Current(entries []Entry) ([]Entry, error) {
	slices.SortFunc(entries, func(a, b Entry) int { return bytes.Compare(a.Key, b.Key) })
	finder, err := index.NewFinder(s.config.DB)
	if err != nil {
		return nil, err
	}
	defer finder.Close()
	current := entries[:0]
	var it record.Item
	for _, e := range entries {
		found, err := finder.Find(e.Key, &it)
		switch {
		case damage.As(err) != nil:
			current = append(current, Entry{e.Key, e.Item, err})
		case err != nil:
			return nil, err
		case found && e.isValueOf(&it):
			current = append(current, Entry{Key: e.Key, Item: it})
		}
	}
	return current, nil
}

// Move appends values again, each with the header that its item has now. One whose item has been
// given another value meanwhile is left. The entries must come from a Current within the same call
// of evacuate. One that has Damage afterwards has not been moved.
func (s *Store) Move(entries []Entry) error {
	var buffer []byte
	for len(entries) > 0 {
		n, size := 0, 0
		for ; n < len(entries) && size < moveBytes; n++ {
			size += entries[n].Item.Size()
		}
		buffer = slices.Grow(buffer[:0], size)
		for i, free := 0, buffer; i < n; i++ {
			e := &entries[i]
			if e.Damage != nil {
				continue
			}
			e.Item.Value = free // Load fills it in place
			free = free[e.Item.Size():e.Item.Size()]
			if err := s.Load(e.Key, &e.Item); damage.As(err) != nil {
				e.Damage = err
			} else if err != nil {
				return err
			}
		}
		if err := s.move(entries[:n]); err != nil {
			return err
		}
		entries = entries[n:]
	}
	return nil
}

func (s *Store) move(entries []Entry) (err error) {
	b := s.config.DB.NewBatch()
	defer func() { err = errors.Join(err, b.Close()) }()
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	for _, e := range entries {
		it := e.Item
		if e.Damage != nil {
			continue
		}
		if s.indexer.written.mayHave(e.Key) {
			it.Value = nil
			if found, err := index.Get(s.config.DB, e.Key, &it, false); err != nil {
				return err
			} else if !found || !e.isValueOf(&it) {
				continue
			}
		}
		var header [record.MaxHeaderSize]byte
		if err := index.Put(b, e.Key, it.AppendHeader(header[:0]), e.Item.Value); err != nil {
			return err
		}
	}
	if b.Empty() {
		return nil
	}
	s.Moved.Add(uint64(b.Len()))
	return s.commit(b.Repr())
}

// drop takes an empty segment off the list, unless an import may have values there.
func (s *Store) drop(ctx context.Context, number, imports uint64) error {
	s.mu.Lock()
	overtaken := s.importedSince(imports)
	s.mu.Unlock()
	if overtaken {
		return nil
	}
	if err := s.Write(func(b *pebble.Batch) error { return b.Delete(record.SegmentKey(number), nil) }); err != nil {
		return err
	}
	flushed, err := flushedPosition(s.config.DB)
	if err == nil && flushed.Segment <= number {
		err = s.Flush(ctx)
	}
	return errors.Join(err, s.removeSpent())
}

// emptyByIndex is empty for a segment that cannot be read through. It scans the whole index.
func (s *Store) emptyByIndex(number uint64, evacuate func([]Entry) error) error {
	const pieceItems = 1 << 16 // between which the scan holds nothing
	for from, more := []byte(nil), true; more; {
		var entries []Entry
		passed := 0
		more = false
		_, err := index.Scan(s.config.DB, from, nil, func(key []byte, it *record.Item, _ int) bool {
			passed++
			if passed > pieceItems || len(entries) == lookupItems {
				from, more = bytes.Clone(key), true
			} else if it.Place.Segment == number {
				entries = append(entries, Entry{Key: bytes.Clone(key), Item: *it})
			}
			return !more
		})
		if err == nil {
			err = evacuate(entries)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
