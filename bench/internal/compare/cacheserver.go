package compare

import (
	"cmp"
	"strconv"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

const (
	fillSteps = 8  // in which a fill stores as much as the cap
	mostFills = 10 // times the cap that a fill stores before it gives up
)

// cacheServer is one server of a cache row, and what has been measured of it.
type cacheServer struct {
	*process
	name string

	full      bool
	peakDisk  int64
	warmPause time.Duration // the slowest request while warming
	rounds    []*load.Result

	// The bytes written are counted across all the rounds and the time between them,
	// so that work which a server puts off is counted too.
	writtenBefore, writtenAfter int64
	writtenKnown                bool
	onDevice                    int64 // written by anyone during its turns
}

// evictions counts items, and extstore's pages.
func (c *cacheServer) evictions() int {
	stats := load.Stats(c.address)
	items, _ := strconv.Atoi(stats["evictions"]) // 0 if the server does not say
	pages, _ := strconv.Atoi(stats["extstore_page_evictions"])
	return items + pages
}

func (c *cacheServer) watch(work func() error) error {
	peak, err := c.peakDiskDuring(work)
	c.peakDisk = max(c.peakDisk, peak)
	return err
}

// fillCache stores items until the server evicts and its files have stopped growing.
// Evictions alone prove nothing: extstore evicts from memory whenever writes outrun
// its disk. The items do not expire, or a slow server would never be full.
func (s *session) fillCache(c *cacheServer, r cacheRow) error {
	r.spec.Expiry = 0
	n := max(1, r.capacity()/fillSteps)
	for step := 0; step < mostFills*fillSteps && !c.full; step++ {
		before := c.peakDisk
		err := c.watch(func() error {
			_, err := load.FillCache(s.ctx, c.address, r.spec, step*n, n)
			return cmp.Or(err, s.ctx.Err())
		})
		if err != nil {
			return err
		}
		if r.trial && (step >= fillSteps/2 || c.evictions() > 0) {
			break
		}
		// Smaller items than this never leave extstore's memory.
		const extItemSize = 512
		stillFlushing := kindOf(c.name) == extstore && r.spec.ItemSize() > extItemSize && c.peakDisk < int64(r.disk)<<20*3/4
		grew := c.peakDisk-before > int64(r.disk)<<20/100
		c.full = step >= fillSteps && !grew && !stillFlushing && c.evictions() > 0
		if stillFlushing && c.evictions() > 0 {
			time.Sleep(min(s.Duration, 500*time.Millisecond))
		}
	}
	return nil
}

// turn runs the work, and waits for what it left to be done, so that none of that
// falls into another server's turn.
func (s *session) turn(c *cacheServer, work load.Spec) (result *load.Result, err error) {
	work.Address = c.address
	err = c.watch(func() (err error) {
		if result, err = load.Run(s.ctx, work); err != nil {
			return err
		}
		err = s.settle(c.address)
		c.syncFiles()
		return err
	})
	return result, err
}
