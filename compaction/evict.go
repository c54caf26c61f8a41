package compaction

import (
	"cmp"
	"context"
	"slices"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// Eviction begins at startPercent of the cap, so that it usually ends before
// writes must wait, and aims for targetPercent. Each one rewrites the whole
// store, so it frees a good part at a time.
const (
	startPercent  = 82
	targetPercent = 60

	maxSamples = 8192
)

// crowded reports whether a store that may evict is near its cap.
func crowded(db *store.DB) bool {
	maxDisk, evict := db.Cap()
	if !evict {
		return false
	}
	u := db.Usage()
	return u.Tables+u.Logs >= maxDisk/100*startPercent
}

// rank orders items for eviction, lowest first: those that are not in the hot
// tier, then those that are, then those read from it since the last eviction.
// The tier may be larger than the cap, so being in it cannot be enough.
type rank struct {
	warmth int
	cas    uint64
}

func (r rank) compare(other rank) int {
	return cmp.Or(cmp.Compare(r.warmth, other.warmth), cmp.Compare(r.cas, other.cas))
}

func rankOf(c store.Candidate, since store.Time) rank {
	switch {
	case c.Read != 0 && c.Read >= since-since%store.Second:
		return rank{2, c.CAS}
	case c.Hot:
		return rank{1, c.CAS}
	}
	return rank{0, c.CAS}
}

// survey samples the items' ranks, one for each stride bytes.
type survey struct {
	ranks         []rank
	bytes, stride int64
	newest        uint64
}

func (s *survey) add(r rank, size int) {
	s.newest = max(s.newest, r.cas)
	for s.bytes += int64(size); int64(len(s.ranks))*s.stride < s.bytes; {
		if s.ranks = append(s.ranks, r); len(s.ranks) == maxSamples {
			for i := range maxSamples / 2 {
				s.ranks[i] = s.ranks[2*i]
			}
			s.ranks, s.stride = s.ranks[:maxSamples/2], 2*s.stride
		}
	}
}

// cutoff returns the rank below which lie all but about keep bytes.
func (s *survey) cutoff(keep int64) rank {
	if keep >= s.bytes {
		return rank{}
	}
	slices.SortFunc(s.ranks, rank.compare)
	return s.ranks[min(len(s.ranks)-1, int((s.bytes-keep)/s.stride))]
}

// evict goes by what the live items would take once compacted, not by what the
// disk shows. So nothing live is evicted for room that dead data holds.
func (c *Crawler) evict(ctx context.Context) error {
	since := c.evictedAt
	c.evictedAt = c.db.Now()
	s := survey{stride: 1}
	sweep := c.db.NewSweep()
	sweep.Evict = func(item store.Candidate) bool {
		s.add(rankOf(item, since), item.Size)
		return false
	}
	for more := true; more; {
		piece, err := sweep.Next()
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return err
		}
		more = piece.More
	}
	ratio, err := c.db.Compression()
	if err != nil {
		return err
	}
	maxDisk, _ := c.db.Cap()
	room := max(maxDisk/100*targetPercent-c.db.Usage().Logs, maxDisk/4)
	cutoff := s.cutoff(int64(float64(room) / ratio))

	p := pass{db: c.db, deadPercent: 2, flushed: true, evict: func(item store.Candidate) bool {
		return item.CAS <= s.newest && rankOf(item, since).compare(cutoff) < 0
	}}
	if err := p.run(ctx); err != nil {
		return err
	}
	c.ended, c.worked = time.Now(), p.scanned
	if cutoff == (rank{}) && crowded(c.db) {
		// The room is held by logs, or for a snapshot.
		c.notBefore = time.Now().Add(pollEvery)
		return c.db.TrimLogs(ctx)
	}
	return nil
}
