package vlog

import (
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/wal"
)

// retention keeps segments that the store has no more use for, until an archive has read them.
type retention struct {
	from    atomic.Uint64 // the first to keep
	limit   atomic.Int64  // on their bytes; it is 0 if there is no archive
	size    atomic.Int64
	givenUp atomic.Uint64 // the latest that the limit did not allow
}

// Retain keeps the segments from the given one on, but of those that nothing else needs, only the newest
// that fit in limit bytes.
func (s *Store) Retain(from uint64, limit int64) {
	oldFrom := s.retention.from.Swap(from)
	oldLimit := s.retention.limit.Swap(limit)
	if oldFrom != from || oldLimit != limit {
		s.Wake()
	}
}

// Retained returns the bytes that only Retain keeps.
func (s *Store) Retained() int64 { return s.retention.size.Load() }

// GivenUp returns the latest segment that Retain was to keep, and that went over its limit, or 0.
func (s *Store) GivenUp() uint64 { return s.retention.givenUp.Load() }

// split divides segments that nothing else needs, oldest first, into those that go and those that stay.
func (h *retention) split(spent []wal.Segment) (gone, retained []wal.Segment) {
	from, limit := h.from.Load(), h.limit.Load()
	size, first := int64(0), len(spent)
	for ; first > 0 && spent[first-1].Number >= from; first-- {
		if size+spent[first-1].Size > limit {
			h.givenUp.Store(max(h.givenUp.Load(), spent[first-1].Number))
			break
		}
		size += spent[first-1].Size
	}
	h.size.Store(size)
	return spent[:first], spent[first:]
}

// End returns the position after the latest record.
func (s *Store) End() wal.Position { return s.log.End() }

// SealedBefore returns a segment such that Pebble shows every record of those before it.
func (s *Store) SealedBefore() uint64 {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	return s.log.End().Segment
}

// Unbroken returns the numbers of the newest segments, back to the first that is missing, oldest first.
func (s *Store) Unbroken() (numbers []uint64) {
	active := s.log.End().Segment
	for _, file := range s.log.Segments() {
		if n := len(numbers); n > 0 && numbers[n-1]+1 != file.Number {
			numbers = nil
		}
		if file.Number <= active {
			numbers = append(numbers, file.Number)
		}
	}
	return numbers
}

// Follow is wal.Log.Follow up to the present end of the log, which it first makes durable.
func (s *Store) Follow(from wal.Position, visit func(wal.Record) bool) (wal.Position, error) {
	end := s.log.End()
	if from.Segment == end.Segment && from.Offset == end.Offset {
		return from, nil
	}
	if err := s.Sync(); err != nil {
		return from, err
	}
	return s.log.Follow(from, end, visit)
}

const unlogged = "unlogged"

// MarkUnlogged notes in a batch that the store's items change there in a way that the log does not show.
func MarkUnlogged(b *pebble.Batch) error { return b.LogData([]byte(unlogged), nil) }

// IsUnlogged reports whether a note in a batch is that of MarkUnlogged.
func IsUnlogged(note []byte) bool { return string(note) == unlogged }
