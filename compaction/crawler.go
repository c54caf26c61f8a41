package compaction

import (
	"context"
	"errors"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store"
)

const (
	// After a pass the crawler rests this many times as long as it worked:
	routineRest = 150 // if little has changed
	urgentRest  = 5   // if a tenth of the items have gone, or have been written and then left
	fullRest    = 2   // if writes are being refused

	pollEvery   = time.Second
	failureRest = time.Minute
)

// Crawler looks after one store.
type Crawler struct {
	db   *store.DB
	log  hclog.Logger
	turn chan struct{} // holds a token during a pass

	// Only Run uses these.
	ended     time.Time     // of the latest pass
	worked    time.Duration // in it
	written   uint64        // the backlog's, at the latest poll
	untrimmed bool          // a pass has freed tables, and the logs may be next
	notBefore time.Time
	evictedAt store.Time // when the latest eviction began
}

// NewCrawler returns a crawler for db. The logger may be nil.
func NewCrawler(db *store.DB, log hclog.Logger) *Crawler {
	if log == nil {
		log = hclog.NewNullLogger()
	}
	return &Crawler{db: db, log: log, turn: make(chan struct{}, 1)}
}

// Run crawls until ctx ends or the store is closed.
func (c *Crawler) Run(ctx context.Context) {
	poll := time.NewTicker(pollEvery)
	defer poll.Stop()
	for polled := true; ; {
		err := c.attend(ctx, time.Now(), polled)
		if ctx.Err() != nil || errors.Is(err, store.ErrClosed) {
			return
		}
		if err != nil {
			c.log.Error("crawl failed", "error", err.Error())
			c.notBefore = time.Now().Add(failureRest)
			if c.db.Usage().Full {
				c.notBefore = time.Now().Add(5 * pollEvery) // room may come at any time
			}
		}
		select {
		case <-ctx.Done():
			return
		case <-poll.C:
			polled = true
		case <-c.db.UsageChanged():
			polled = false
		}
	}
}

// attend makes a pass if one is due.
func (c *Crawler) attend(ctx context.Context, now time.Time, polled bool) error {
	if now.Before(c.notBefore) {
		return nil
	}
	if crowded(c.db) {
		return c.inTurn(ctx, func() error { return c.evict(ctx) })
	}
	if !polled {
		return nil
	}
	b := c.db.Backlog()
	quiet := b.Written == c.written
	c.written = b.Written
	if c.untrimmed && quiet { // logs are worth keeping for reuse while writes go on
		c.untrimmed = false
		if err := c.db.TrimLogs(ctx); err != nil {
			return err
		}
	}
	p, rest := pass{db: c.db, paced: true, deadPercent: 25, flushed: b.Flushed}, time.Duration(routineRest)
	switch much := max(1, b.Items/10); {
	case !b.Any:
		return nil
	case c.db.Usage().Full:
		p.paced, p.deadPercent, rest = false, 2, fullRest
	case b.Flushed, b.Removed+b.Expired >= much, quiet && b.Written >= much:
		rest = urgentRest
	}
	if now.Before(c.ended.Add(rest * c.worked)) {
		return nil
	}
	return c.inTurn(ctx, func() error {
		err := p.run(ctx)
		c.ended, c.worked, c.written = time.Now(), p.scanned, c.db.Backlog().Written
		c.untrimmed = c.untrimmed || p.compacted || p.flushed && b.Items > 0
		return err
	})
}

// Compact makes a pass now, at full speed, that leaves nothing dead on the disk.
// It may be called with or without Run.
func (c *Crawler) Compact(ctx context.Context) error {
	return c.inTurn(ctx, func() error {
		p := pass{db: c.db, flushed: true}
		if err := p.run(ctx); err != nil {
			return err
		}
		return c.db.TrimLogs(ctx)
	})
}

func (c *Crawler) inTurn(ctx context.Context, work func() error) error {
	select {
	case c.turn <- struct{}{}:
		defer func() { <-c.turn }()
		return work()
	case <-ctx.Done():
		return ctx.Err()
	}
}
