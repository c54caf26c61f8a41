package protocol_test

import (
	"context"
	"errors"
	"maps"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// collector sweeps a rig's store and collects its segments, again and again. It
// serves one rig at a time.
type collector struct {
	// turns, if set, starts each round but a store's first. Otherwise the clock does, and
	// the slower the machine, the more rounds there are.
	turns chan struct{}

	stop  func()
	moved uint64 // log_moved_bytes, summed over the stores
}

// attach sets a cap that is never reached, because collection under a cap is not throttled.
func (c *collector) attach(r *rig) {
	r.collector, r.options.SegmentSize, r.options.MaxDisk = c, 1<<10, 1<<30
	r.options.Memory = store.MinMemory // each start and each sweep allocates filters in proportion
	r.options.Evict = true             // for its filter of keys; the cap is never near
}

func (c *collector) start(t reporter, db *store.DB) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	var err error
	running.Go(func() {
		for err == nil && ctx.Err() == nil {
			err = sweepAndCollect(ctx, db)
			if c.turns == nil {
				time.Sleep(time.Millisecond) // with nothing to collect it would only spin
				continue
			}
			select {
			case <-c.turns:
			case <-ctx.Done():
			}
		}
	})
	c.stop = func() {
		cancel()
		if running.Wait(); !errors.Is(err, context.Canceled) {
			must(t, err)
		}
		moved, err := strconv.ParseUint(maps.Collect(db.Stats(store.StatsGeneral))["log_moved_bytes"], 10, 64)
		must(t, err)
		c.moved += moved
	}
}

// nudge asks for a round, and does not wait for it.
func (c *collector) nudge() {
	select {
	case c.turns <- struct{}{}:
	default:
	}
}

func sweepAndCollect(ctx context.Context, db *store.DB) error {
	for sweep, more := db.NewSweep(), true; more; {
		piece, err := sweep.Next()
		if err != nil {
			return err
		}
		more = piece.More
	}
	segments := db.Segments()
	if len(segments) == 0 {
		return nil
	}
	// The newest has the values that clients are still using.
	return errors.Join(db.Collect(ctx, segments[len(segments)-1].Number, nil), db.Collect(ctx, segments[0].Number, nil))
}

func (c *collector) expectMoves(t *testing.T) {
	if t.Logf("%d bytes were moved", c.moved); c.moved < 5<<10 {
		t.Error("values were hardly moved")
	}
}
