package compare

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

const (
	// A run on a full cache is this many times as long as others, so that it sees evictions.
	cacheRunFactor = 5

	fillSteps = 8  // in which a fill stores as much as the cap
	mostFills = 10 // times the cap that a fill stores before it gives up
)

// cacheServer is one server of a cache row, and what has been measured of it.
type cacheServer struct {
	*process
	name string

	full      bool
	warmPause time.Duration // the slowest request while warming
	rounds    runs

	// The bytes written are counted across all the rounds and the time between them,
	// so that work which a server puts off is counted too.
	writtenBefore int64
	writtenKnown  bool
	onDevice      int64 // written by anyone during its turns
}

// evictions counts items, and extstore's pages.
func (c *cacheServer) evictions() int {
	return int(load.Sum(c.address, "evictions", "extstore_page_evictions"))
}

// caches compares full caches, with new servers for each row.
func (s *session) caches() {
	chosen := slices.DeleteFunc(cacheRows(), func(r cacheRow) bool { return !s.Only.MatchString(r.name) })
	if len(chosen) == 0 {
		return
	}
	withExtstore := s.hasExtstore()
	if !withExtstore {
		fmt.Printf("\nextstore is skipped: -memcached names no memcached that was built with it.\n")
	}
	fmt.Printf("\n| Work | Server | k items/s | Spread | p50 | p99 | p99.9 | CPU/item | Slowest | Slowest, warming | Hit ratio | Written | Written, device | Peak disk / cap | Cairn's ratio | Notes |\n" +
		"|---|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|---|\n")
	for _, r := range chosen {
		s.at(r.name).compareCaches(r, withExtstore)
	}
}

func (s *session) compareCaches(r cacheRow, withExtstore bool) {
	draws := max(1, int(s.Warm*float64(s.scaled(r.capacity()))))
	r = r.scaled(s.Scale)
	var servers []*cacheServer
	flags := []string{"-m", strconv.Itoa(r.memory), "--max-disk", fmt.Sprint(r.disk, "m"), "--when-full", "evict"}
	for _, b := range s.builds() {
		p := b.startCairn("cache", flags...)
		defer p.discard()
		servers = append(servers, &cacheServer{process: p, name: b.build})
		if r.unsynced {
			p := b.startCairn("cache"+noSync, append(flags, "-N")...)
			defer p.discard()
			servers = append(servers, &cacheServer{process: p, name: b.build + noSync})
		}
	}
	if withExtstore {
		p := s.startExtstore(r.memory, r.disk)
		defer p.discard()
		servers = append(servers, &cacheServer{process: p, name: extstore + "-" + load.Stats(p.address)["version"]})
	}
	// Every server is warmed with the same number of requests, not for the same time, so
	// that a slow one's hit ratio is not that of a colder cache.
	warming := r.spec
	warming.Draws = draws
	for _, c := range servers {
		s.at(c.name).fillCache(c, r)
		c.warmPause = s.turn(c, warming, 0).Latency.Max()
	}
	// One more round makes up for the wait while others were filled.
	for _, c := range servers {
		result := s.turn(c, r.spec, cacheRunFactor*s.Duration)
		c.warmPause = max(c.warmPause, result.Latency.Max())
	}
	for _, i := range inTurn(1+s.Rounds, len(servers))[len(servers):] {
		c := servers[i]
		if len(c.rounds) == 0 {
			c.writtenBefore, c.writtenKnown = load.Written(c.address)
		}
		before := c.deviceWritten()
		result := s.turn(c, r.spec, cacheRunFactor*s.Duration)
		c.onDevice += c.deviceWritten() - before
		c.rounds = append(c.rounds, result)
	}
	printCaches(r, servers)
}

// fillCache stores items until the server evicts and its files have stopped growing.
// Evictions alone prove nothing: extstore evicts from memory whenever writes outrun
// its disk. The items do not expire, or a slow server would never be full.
func (s *session) fillCache(c *cacheServer, r cacheRow) {
	r.spec.Expiry = 0
	n := max(1, r.capacity()/fillSteps)
	for step := 0; step < mostFills*fillSteps && !c.full; step++ {
		before := c.peakDisk
		c.watchDisk(func() { s.must(load.FillCache(s.ctx, c.address, r.spec, step*n, n)) })
		s.must(s.ctx.Err())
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
}

// turn runs the work, and waits for what it left to be done, so that none of that
// falls into another server's turn.
func (s *session) turn(c *cacheServer, work load.Spec, d time.Duration) (result *load.Result) {
	c.watchDisk(func() {
		result = s.at(c.name).run(c.address, work, d)
		s.awaitIdle(c.address)
		c.syncFiles()
	})
	return result
}

func printCaches(r cacheRow, servers []*cacheServer) {
	for i, c := range servers {
		var all load.Result
		for _, round := range c.rounds {
			all.Merge(round)
		}
		label := r.name
		var ratio, written, onDevice, notes string
		if i > 0 {
			label, ratio = "", fmt.Sprintf("%.2f", servers[0].rounds.rates().over(c.rounds.rates()))
		}
		if r.unsynced && i > 1 {
			ratio += fmt.Sprintf("; -N %.2f", servers[1].rounds.rates().over(c.rounds.rates()))
		}
		if after, known := load.Written(c.address); known && c.writtenKnown && all.Stored > 0 {
			written = fmt.Sprintf("%.2f", float64(after-c.writtenBefore)/float64(all.Stored))
		}
		if c.onDevice > 0 && all.Stored > 0 {
			onDevice = fmt.Sprintf("%.2f", float64(c.onDevice)/float64(all.Stored))
		}
		if r.trial {
			notes += "Too small a scale to measure. "
		} else if !c.full {
			notes += "Not full after the fill. "
		}
		if all.Refused > 0 {
			notes += fmt.Sprintf("Refused %d requests. ", all.Refused)
		}
		fmt.Printf("| %s | %s | %s | %d ms | %d ms | %.3f | %s | %s | %d / %d MiB | %s | %s|\n", label, c.name, c.rounds.summary(),
			all.Latency.Max().Milliseconds(), c.warmPause.Milliseconds(), all.HitRatio(), written, onDevice, c.peakDisk>>20, r.disk, ratio, notes)
	}
}
