package commit

import (
	"sync"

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
