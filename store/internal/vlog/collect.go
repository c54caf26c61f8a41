package vlog

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"math"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// A collection hands over this much at a time, and holds up commits while it moves that.
const (
	chunkItems = 64
	chunkBytes = 256 << 10
)

// notDurable stands for the pinClock of a drop that may not be on the disk yet.
const notDurable = math.MaxUint64

// Entry is a value that was found in a segment. It may be live or dead.
type Entry struct {
	Key   []byte
	place record.Place // without its Sum
	value []byte

	// Known, if it is set, is what Item returned. Unchanged must then report whether the key
	// is sure not to have been written since, which saves looking again before a move.
	Known     *record.Item
	Unchanged func(key []byte) bool
}

// Size returns the length of the value.
func (e Entry) Size() int { return len(e.value) }

// Item returns the header of the item whose value e is, if there still is one.
func (s *Store) Item(e Entry) (it record.Item, ok bool, err error) {
	if e.Known != nil && e.Unchanged(e.Key) {
		return *e.Known, true, nil
	}
	found, err := index.Get(s.config.DB, e.Key, &it, false)
	return it, found && it.Place.Segment == e.place.Segment && it.Place.Offset == e.place.Offset, err
}

// Collect empties a segment and removes it. It passes the values to sift, a few at a time,
// which returns those to move to the end of the log. For each of the others, Pebble must
// by then show that it is no item's value. Calls must not overlap.
func (s *Store) Collect(ctx context.Context, number uint64, sift func([]Entry) ([]Entry, error)) error {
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
		if err := s.empty(ctx, number, sift); err != nil {
			return err
		}
	}
	return s.drop(ctx, number, imports)
}

func (s *Store) empty(ctx context.Context, number uint64, sift func([]Entry) ([]Entry, error)) error {
	var chunk []Entry
	var buffer []byte
	finish := func() error {
		kept, err := sift(chunk)
		if err == nil {
			err = s.move(kept)
		}
		chunk, buffer = chunk[:0], buffer[:0]
		return cmp.Or(err, ctx.Err())
	}
	err := s.log.Scan(number, func(r wal.Record) error {
		return eachEffect(r, func(e effect) error {
			if e.item == nil || !e.item.InLog() {
				return nil
			}
			entry := Entry{Key: bytes.Clone(e.name[1:]), place: e.item.Place, value: e.item.Value}
			if len(chunk)+1 == chunkItems || len(buffer)+len(entry.value) >= chunkBytes {
				chunk = append(chunk, entry) // the last of a chunk needs no copy
				return finish()
			}
			buffer = append(buffer, entry.value...)
			entry.value = buffer[len(buffer)-len(entry.value):]
			chunk = append(chunk, entry)
			return nil
		})
	})
	if err != nil {
		return err
	}
	return finish()
}

// move appends values again, each with the header that its item has now. One whose item
// has been written meanwhile is left.
func (s *Store) move(entries []Entry) (err error) {
	if len(entries) == 0 {
		return nil
	}
	b := s.config.DB.NewBatch()
	defer func() { err = errors.Join(err, b.Close()) }()
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	for _, e := range entries {
		it, ok, err := s.Item(e)
		if ok && err == nil {
			var header [record.MaxHeaderSize]byte
			err = index.Put(b, e.Key, it.AppendHeader(header[:0]), e.value)
		}
		if err != nil {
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
	return cmp.Or(err, s.tidy())
}
