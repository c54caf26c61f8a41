package commit

import (
	"sync"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// CASBlock is how many CAS values one fsync reserves. A restart skips what is
// left of the block.
const CASBlock = 1 << 20

// CAS issues CAS values in increasing order. A value is issued only once a limit at
// or above it is durable, and a restart begins above that limit. So none repeats,
// even if a client saw it on a write that a crash then lost.
type CAS struct {
	Pipeline *Pipeline

	mu    sync.Mutex
	last  uint64
	limit uint64
}

// Load goes on from the limit that is stored in r.
func (s *CAS) Load(r pebble.Reader) error {
	limit, err := index.ReadNumber(r, record.CASLimitKey)
	if err != nil {
		return err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.last, s.limit = limit, limit
	return nil
}

// Next issues a value.
func (s *CAS) Next() (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == s.limit {
		limit := s.limit + CASBlock
		c, err := s.Pipeline.Add(func(b *pebble.Batch) error { return index.PutNumber(b, record.CASLimitKey, limit) })
		if err == nil {
			err = s.Pipeline.Sync(c)
		}
		if err != nil {
			return 0, err
		}
		s.limit = limit
	}
	s.last++
	return s.last, nil
}

// CASBeyond returns a limit for a store that may have issued values past the one that it knows
// of, as one that is restored or repaired has. It follows the clock, at a rate that no store
// can keep up, so that it also differs from that of an earlier restore of the same backup.
func CASBeyond(limit uint64, now time.Time) uint64 {
	const perMicrosecond, jump = 8, 1 << 40
	epoch := time.Date(2025, 1, 1, 0, 0, 0, 0, time.UTC) // which keeps values below 2^53 until 2060
	if clock := uint64(max(0, now.Sub(epoch).Microseconds())) * perMicrosecond; clock > max(limit+CASBlock, jump) {
		return clock
	}
	return limit + jump // the clock is wrong, or the store has only just followed it
}
