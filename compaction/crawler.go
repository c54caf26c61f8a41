package compaction

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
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

	// A pass is due at once when the log has grown by a quarter of the live data, and by
	// minGrowth. Under a cap, growing by 1/growthsPerCap of that is enough.
	minGrowth     = 16 << 20
	growthsPerCap = 12
)

// Crawler looks after one store.
type Crawler struct {
	// ScrubEvery is how often Run reads all the data, to find damage. NewCrawler sets it to
	// DefaultScrubEvery, and zero is never. It must not change during Run.
	ScrubEvery time.Duration

	db   *store.DB
	log  hclog.Logger
	turn chan struct{} // holds a token during a pass

	collector *collector

	// freeing is set during a pass that is likely to free much.
	freeing atomic.Bool

	// Only the goroutine that crawls uses these.
	ended     time.Time     // of the latest pass
	worked    time.Duration // in it
	written   uint64        // the backlog's, at the latest poll
	untrimmed bool          // a pass has freed room, and the rest of the log may be next
	notBefore time.Time

	// Only the goroutine that evicts uses this.
	evictor *evictor
}

// NewCrawler returns a crawler for db. The logger may be nil.
func NewCrawler(db *store.DB, log hclog.Logger) *Crawler {
	if log == nil {
		log = hclog.NewNullLogger()
	}
	shared := &collector{db: db, retryAt: map[uint64]time.Time{}}
	return &Crawler{
		ScrubEvery: DefaultScrubEvery, db: db, log: log, turn: make(chan struct{}, 1),
		collector: shared, evictor: &evictor{db: db, collector: shared},
	}
}

// Run crawls, scrubs, and evicts if the store may, until ctx ends or the store is closed.
func (c *Crawler) Run(ctx context.Context) {
	ctx, stop := context.WithCancel(ctx)
	changed := make(chan struct{}, 1)
	var crawling sync.WaitGroup
	defer crawling.Wait()
	defer stop()
	c.freeing.Store(true) // until the first pass, nobody knows what is dead
	crawling.Go(func() {
		defer stop()
		c.crawl(ctx, changed)
	})
	crawling.Go(func() { c.scrub(ctx) })
	poll := time.NewTicker(pollEvery)
	defer poll.Stop()
	for {
		select {
		case changed <- struct{}{}:
		default:
		}
		more, err := c.evict(ctx)
		if ctx.Err() != nil || errors.Is(err, store.ErrClosed) {
			return
		}
		usageChanged := c.db.UsageChanged()
		switch {
		case errors.Is(err, store.ErrDamaged):
			c.log.Warn("eviction has passed over damage", "error", err.Error())
			usageChanged = nil
		case err != nil:
			c.log.Error("eviction failed", "error", err.Error())
			usageChanged = nil
		case more:
			continue
		}
		select {
		case <-ctx.Done():
			return
		case <-poll.C:
		case <-usageChanged:
		}
	}
}

// evict takes a step if one is due, and reports whether it did.
func (c *Crawler) evict(ctx context.Context) (bool, error) {
	if _, evicts := c.db.Cap(); !evicts {
		return false, nil
	}
	// Nothing live should go for room that dead data holds, unless writes are waiting.
	reclaim := c.db.Usage().Reclaim
	if reclaim != store.ReclaimByEvictingNow && (reclaim != store.ReclaimByEvicting || c.freeing.Load()) {
		return false, nil
	}
	return c.evictor.step(ctx)
}

func (c *Crawler) crawl(ctx context.Context, changed <-chan struct{}) {
	poll := time.NewTicker(pollEvery)
	defer poll.Stop()
	for polled := true; ; {
		err := c.passIfDue(ctx, time.Now(), polled)
		c.freeing.Store(false)
		if ctx.Err() != nil || errors.Is(err, store.ErrClosed) {
			return
		}
		if errors.Is(err, store.ErrDamaged) { // it has gone round that, and must go on with the rest
			c.log.Warn("cannot reclaim some space", "error", err.Error())
		} else if err != nil {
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
		case <-changed:
			polled = false
		}
	}
}

// hasGrown reports whether so much has been logged since the latest pass that another is due.
func (c *Crawler) hasGrown(logged int64) bool {
	maxDisk, evicts := c.db.Cap()
	if evicts { // eviction frees dead data too
		maxDisk *= 2
	}
	if maxDisk > 0 && logged >= maxDisk/growthsPerCap {
		return true
	}
	if logged < minGrowth {
		return false
	}
	live := c.db.Usage().Tables - logged
	for _, s := range c.db.Segments() {
		live += s.Live
	}
	return logged >= live/4
}

// passIfDue makes a pass if one is due.
func (c *Crawler) passIfDue(ctx context.Context, now time.Time, polled bool) error {
	if now.Before(c.notBefore) {
		return nil
	}
	if polled {
		// Its sound values are safer elsewhere, and a cache so gets rid of the others.
		damaged := slices.DeleteFunc(c.collector.candidates(), func(s store.Segment) bool { return !s.Damaged })
		if _, err := c.collector.collectAll(ctx, damaged); err != nil && !errors.Is(err, store.ErrNoSpace) {
			return err
		}
	}
	b := c.db.Backlog()
	grown := c.hasGrown(b.Logged)
	if !polled && !grown {
		return nil
	}
	quiet := polled && b.Written == c.written
	if polled {
		c.written = b.Written
	}
	if c.untrimmed && quiet { // the log's spare room is worth keeping while writes go on
		c.untrimmed = false
		if _, err := c.collector.collectAll(ctx, quietPolicy().choose(c.collector.candidates())); err != nil {
			return err
		}
		if err := c.db.TrimLogs(ctx); err != nil {
			return err
		}
	}
	if !b.Any && !grown {
		return nil
	}
	e := effortFor(c.db.Usage().Reclaim)
	much := max(1, b.Items/10)
	freeing := b.Flushed || b.Removed+b.Expired >= much
	if freeing || quiet && b.Written >= much {
		e.rest = min(e.rest, urgentRest)
	}
	if !grown && now.Before(c.ended.Add(e.rest*c.worked)) {
		return nil
	}
	p := pass{db: c.db, paced: e.paced && !grown, deadPercent: e.deadPercent, flushed: b.Flushed}
	return c.inTurn(ctx, func() error {
		c.freeing.Store(freeing)
		defer c.freeing.Store(false)
		err := p.run(ctx)
		c.ended, c.worked, c.written = time.Now(), p.scanned, c.db.Backlog().Written
		collected, collectErr := c.collector.collectAll(ctx, e.collection.choose(c.collector.candidates()))
		c.untrimmed = c.untrimmed || collected || p.compacted || p.flushed && b.Items > 0 || len(quietPolicy().choose(c.collector.candidates())) > 0
		return cmp.Or(err, collectErr)
	})
}

// effort is how hard the crawler works.
type effort struct {
	paced       bool
	rest        time.Duration // after a pass, as a multiple of its work
	deadPercent int64         // of a slice of keys, for it to be compacted
	collection  policy
}

// effortFor carries out the store's decision about room.
func effortFor(reclaim store.Reclaim) effort {
	e := effort{paced: reclaim == store.ReclaimRoutinely, rest: routineRest, deadPercent: 25, collection: policy{logPercent: 30, deadPercent: 30}}
	switch reclaim {
	case store.ReclaimSoon:
		e.collection = policy{deadPercent: 30}
	case store.ReclaimAll:
		e.rest, e.deadPercent, e.collection = fullRest, 2, policy{deadPercent: 5, active: true}
	default:
	}
	return e
}

// quietPolicy is for a store that is not being written.
func quietPolicy() policy { return policy{logPercent: 10, deadPercent: 25, active: true} }

// Compact makes a pass now, at full speed, that leaves nothing dead in the tables, and no
// segment that is over 2% dead. It may be called with or without Run. If damage is in the
// way, it does the rest, and returns that.
func (c *Crawler) Compact(ctx context.Context) error {
	return c.inTurn(ctx, func() error {
		p := pass{db: c.db, flushed: true}
		if err := c.db.TrimLogs(ctx); err != nil {
			return err
		}
		if err := p.run(ctx); err != nil {
			return err
		}
		_, err := c.collector.collectAll(ctx, policy{deadPercent: 2}.choose(c.db.Segments()))
		if err != nil && !errors.Is(err, store.ErrDamaged) {
			return err
		}
		return cmp.Or(c.db.TrimLogs(ctx), p.damage, err)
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
