package store

import (
	"hash/crc32"
	"sync/atomic"
)

// sentWrites remembers the commits of the writes that this site has forwarded, so
// that a read here can wait for those to its key.
type sentWrites struct {
	byKey  [1 << 12]atomic.Uint64
	latest atomic.Uint64
	open   atomic.Int32 // requests whose commits are not yet known
}

// begin returns the function that ends a request.
func (s *sentWrites) begin() (end func()) {
	s.open.Add(1)
	return func() { s.open.Add(-1) }
}

func (s *sentWrites) mayBeIn(c Commit) bool { return s.open.Load() > 0 || uint64(c) <= s.latest.Load() }

func (s *sentWrites) slot(key []byte) *atomic.Uint64 {
	return &s.byKey[crc32.ChecksumIEEE(key)%uint32(len(s.byKey))]
}

func (s *sentWrites) latestTo(key []byte) Commit {
	if s.latest.Load() == 0 {
		return 0
	}
	return Commit(s.slot(key).Load())
}

func (s *sentWrites) add(key []byte, c Commit) {
	for _, n := range [...]*atomic.Uint64{s.slot(key), &s.latest} {
		for old := n.Load(); old < uint64(c) && !n.CompareAndSwap(old, uint64(c)); {
			old = n.Load()
		}
	}
}
