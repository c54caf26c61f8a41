package vlog

import (
	"context"
	"math"
	"slices"

	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Values reads the values that lie in a log.
type Values struct{ log *wal.Log }

// Load reads an item's value into its buffer, if it is in the log. Unless a Pin was held when the
// item was found, its segment may have been removed since. The error then satisfies IsGone.
func (v Values) Load(key []byte, it *record.Item) error {
	if !it.InLog() {
		return nil
	}
	p := it.Place
	it.Value = slices.Grow(it.Value[:0], int(p.Size))[:p.Size]
	if err := v.log.ReadAt(it.Value, p.Segment, p.Offset, p.Sum); err != nil {
		it.Value = it.Value[:0]
		return record.ItemError(key, err)
	}
	return nil
}

// Verify reads a sealed segment, fails unless it is whole, and marks it as damaged or sound. It
// tells progress of the bytes, which may stop it.
func (v Values) Verify(number uint64, progress func(bytes int64) error) error {
	return v.log.Scan(number, func(r wal.Record) error { return progress(int64(len(r.Body))) })
}

// IsGone reports whether Load failed because the segment is no longer there. If the item
// has another place by now, it has only moved.
func IsGone(err error) bool { return wal.IsMissing(err) }

// Pin keeps the values that a view of Pebble leads to from being removed.
type Pin struct {
	store *Store
	taken uint64 // the pinClock
	last  uint64 // the last segment that it holds
}

// Pin must be called before the view is taken.
func (s *Store) Pin() *Pin {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pinClock++
	p := &Pin{s, s.pinClock, math.MaxUint64}
	s.pins[p] = struct{}{}
	return p
}

// Narrow lets go of the segments that are written from now on. Call it once the view has been taken.
func (p *Pin) Narrow() {
	last := p.store.log.End().Segment
	p.store.mu.Lock()
	defer p.store.mu.Unlock()
	p.last = last
}

// Release must be called once the view has been closed.
func (p *Pin) Release() {
	s := p.store
	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.pins, p)
	if s.unpinned != nil {
		close(s.unpinned)
		s.unpinned = nil
	}
	for _, at := range s.dropped {
		if p.taken <= at {
			s.Wake()
			break
		}
	}
}

// pinned reports whether a segment that was dropped at the given pinClock is held. It needs mu.
func (s *Store) pinned(segment, at uint64) bool {
	for p := range s.pins {
		if p.taken <= at && segment <= p.last {
			return true
		}
	}
	return false
}

// AwaitPins returns once every Pin that is held now has been released.
func (s *Store) AwaitPins(ctx context.Context) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	for now := s.pinClock; s.pinned(0, now) && ctx.Err() == nil; {
		if s.unpinned == nil {
			s.unpinned = make(chan struct{})
		}
		released := s.unpinned
		s.mu.Unlock()
		select {
		case <-released:
		case <-ctx.Done():
		}
		s.mu.Lock()
	}
	return ctx.Err()
}
