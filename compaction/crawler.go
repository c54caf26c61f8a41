// Package compaction runs a store's background upkeep.
//
// The [Crawler] sweeps the store whenever something has changed, so that the
// item counts of a store too large to count on request stay recent. It yields
// to clients, and costs an idle store nothing but a look at the clock.
package compaction

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store"
)

const (
	// Within a pass the crawler rests pieceRest times as long as it works, and
	// between passes passRest times as long. So a pass uses a quarter of a
	// core, and a store that never stops changing about 2% of one.
	pieceRest = 3
	passRest  = 50

	minRest     = time.Second
	failureRest = time.Minute
)

// Crawler sweeps one store in the background.
type Crawler struct {
	db  *store.DB
	log hclog.Logger

	// rest waits, and reports false if the crawler is to stop.
	rest func(ctx context.Context, d time.Duration) bool
}

// NewCrawler returns a crawler for db. The logger may be nil.
func NewCrawler(db *store.DB, log hclog.Logger) *Crawler {
	if log == nil {
		log = hclog.NewNullLogger()
	}
	return &Crawler{db: db, log: log, rest: sleep}
}

// Run crawls until ctx ends or the store is closed.
func (c *Crawler) Run(ctx context.Context) {
	for {
		pause := minRest
		if c.db.SweepDue() {
			worked, err := c.pass(ctx)
			pause = max(pause, passRest*worked)
			if errors.Is(err, store.ErrClosed) {
				return
			}
			if err != nil {
				c.log.Error("crawl failed", "error", err)
				pause = max(pause, failureRest)
			}
		}
		if !c.rest(ctx, pause) {
			return
		}
	}
}

func (c *Crawler) pass(ctx context.Context) (worked time.Duration, err error) {
	sweep := c.db.NewSweep()
	for {
		start := time.Now()
		more, err := sweep.Next()
		took := time.Since(start)
		worked += took
		if !more || !c.rest(ctx, pieceRest*took) {
			return worked, err
		}
	}
}

func sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}
