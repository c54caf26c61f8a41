package replica

import (
	"hash/crc32"
	"sync/atomic"
)

// Sent remembers the commits of the writes that this site has forwarded, so
// that a read here can wait for those to its key.
type Sent struct {
	byKey  [1 << 12]atomic.Uint64
	latest atomic.Uint64
}

func (s *Sent) slot(key []byte) *atomic.Uint64 {
	return &s.byKey[crc32.ChecksumIEEE(key)%uint32(len(s.byKey))]
}

// Latest returns the newest commit of any write.
func (s *Sent) Latest() uint64 { return s.latest.Load() }

// LatestTo returns a commit that is no older than the latest write to key.
func (s *Sent) LatestTo(key []byte) uint64 {
	if s.latest.Load() == 0 {
		return 0
	}
	return s.slot(key).Load()
}

// Add records that the leader has put a write to key in commit c.
func (s *Sent) Add(key []byte, c uint64) {
	for _, n := range [...]*atomic.Uint64{s.slot(key), &s.latest} {
		for old := n.Load(); old < c && !n.CompareAndSwap(old, c); {
			old = n.Load()
		}
	}
}
