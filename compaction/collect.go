package compaction

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// policy says which segments to collect. One with nothing live always goes, since that
// costs nothing.
type policy struct {
	// Others are collected only once the log is dead by logPercent, and then the sparsest
	// first, until it is by a quarter less. Values that are moved so lie together, and are
	// not soon moved again.
	logPercent int64

	// deadPercent is how much of a segment must be dead.
	deadPercent int64

	// active lets the segment that is being written be collected too.
	active bool
}

// tinySegment is so small that it is worth merging with others, dead or not. Each start
// and each backup leaves one.
const (
	tinySegment = 64 << 10
	maxTiny     = 32
)

func dead(s store.Segment) int64 { return s.Size - s.Live }

// choose returns the segments to collect, in order.
func (p policy) choose(all []store.Segment) (chosen []store.Segment) {
	var size, unused, tiny int64
	all = slices.DeleteFunc(all, func(s store.Segment) bool {
		return s.Active && (!p.active || dead(s) < minDead)
	})
	for _, s := range all {
		if s.Live > 0 {
			size, unused = size+s.Size, unused+dead(s)
		}
		if s.Size < tinySegment {
			tiny++
		}
	}
	due := unused*100 >= size*p.logPercent
	slices.SortStableFunc(all, func(a, b store.Segment) int { return cmp.Compare(a.Live*1000/a.Size, b.Live*1000/b.Size) })
	for _, s := range all {
		switch {
		case s.Live == 0, s.Size < tinySegment && tiny > maxTiny:
		case due && unused*400 > size*p.logPercent*3 && dead(s)*100 >= s.Size*p.deadPercent:
			size, unused = size-dead(s), unused-dead(s)
		default:
			continue
		}
		chosen = append(chosen, s)
	}
	return chosen
}

// collector collects segments, and leaves one that has failed alone for a while.
type collector struct {
	db *store.DB

	mu      sync.Mutex
	retryAt map[uint64]time.Time
}

// damageRest is long, because each try at a damaged segment scans the whole index.
const damageRest = 10 * time.Minute

func (c *collector) resting(s store.Segment) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return s.Live > 0 && time.Now().Before(c.retryAt[s.Number])
}

func (c *collector) collect(ctx context.Context, segment uint64, evict func(store.Candidate) bool) error {
	err := c.db.Collect(ctx, segment, evict)
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err == nil, errors.Is(err, store.ErrNoSpace), ctx.Err() != nil:
		delete(c.retryAt, segment)
	case errors.Is(err, store.ErrDamaged):
		c.retryAt[segment] = time.Now().Add(damageRest)
	default:
		c.retryAt[segment] = time.Now().Add(failureRest)
	}
	return err
}

// collectAll reports whether it found anything to do. A segment that fails does not keep it from the others.
func (c *collector) collectAll(ctx context.Context, segments []store.Segment) (collected bool, err error) {
	for _, s := range segments {
		failure := c.collect(ctx, s.Number, nil)
		collected, err = true, cmp.Or(err, failure)
		if ctx.Err() != nil || errors.Is(failure, store.ErrClosed) || errors.Is(failure, store.ErrNoSpace) {
			return true, failure
		}
	}
	return collected, err
}

// candidates lists the segments that are not resting.
func (c *collector) candidates() []store.Segment {
	return slices.DeleteFunc(c.db.Segments(), c.resting)
}
