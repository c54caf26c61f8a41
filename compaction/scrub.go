package compaction

import (
	"context"
	"errors"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// DefaultScrubEvery is the default of Crawler.ScrubEvery.
const DefaultScrubEvery = 24 * time.Hour

const (
	// The first scrub leaves a server this long to warm up.
	scrubDelay = time.Minute

	// A scrub is spread over its period, but reads at least this many bytes a second.
	minScrubRate = 1 << 20
)

func (c *Crawler) scrub(ctx context.Context) {
	for wait := min(scrubDelay, c.ScrubEvery); c.ScrubEvery > 0; {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
			return
		}
		start, u := time.Now(), c.db.Usage()
		err := c.db.Scrub(ctx, max(minScrubRate, int64(float64(u.Tables+u.Logs)/c.ScrubEvery.Seconds())))
		if ctx.Err() != nil || errors.Is(err, store.ErrClosed) {
			return
		}
		wait = c.ScrubEvery - time.Since(start)
		if err != nil {
			c.log.Error("scrub failed", "error", err.Error())
			wait = min(c.ScrubEvery, failureRest)
		}
	}
}
