package store

import (
	"sync"

	"github.com/cockroachdb/pebble/v2"
)

// casBlock is how many CAS values one fsync reserves. A restart skips what is
// left of the block.
const casBlock = 1 << 20

// casSource issues CAS values in increasing order. A value is issued only once
// a limit at or above it is durable, and a restart begins above that limit. So
// none repeats, even if a client saw it on a write that NoSync then lost.
type casSource struct {
	log *commitLog

	mu    sync.Mutex
	last  uint64
	limit uint64
}

func (s *casSource) next() (uint64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.last == s.limit {
		limit := s.limit + casBlock
		c, err := s.log.add(func(b *pebble.Batch) error { return putNumber(b, casLimitKey, limit) })
		if err == nil {
			err = s.log.sync(c)
		}
		if err != nil {
			return 0, err
		}
		s.limit = limit
	}
	s.last++
	return s.last, nil
}
