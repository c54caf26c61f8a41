package compare

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// A run on a full cache is this many times as long as others, so that it sees evictions.
const cacheRunFactor = 5

// caches compares full caches, with new servers for each row.
func (s *session) caches() error {
	chosen := slices.DeleteFunc(cacheRows(), func(r cacheRow) bool { return !s.Only.MatchString(r.name) })
	if len(chosen) == 0 {
		return nil
	}
	withExtstore, err := s.hasExtstore()
	if err != nil {
		return fmt.Errorf("%s -h: %w", s.Memcached, err)
	}
	if !withExtstore {
		s.printf("\nextstore is skipped: -memcached names no memcached that was built with it.\n")
	}
	s.printf("\n| Work | Server | k items/s | Spread | p50 | p99 | p99.9 | CPU/item | Slowest | Slowest, warming | Hit ratio | Written | Written, device | Peak disk / cap | Cairn's ratio | Notes |\n" +
		"|---|---|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|--:|---|\n")
	for _, r := range chosen {
		if err := s.compareCaches(r, withExtstore); err != nil {
			return fmt.Errorf("%s: %w", r.name, err)
		}
	}
	return nil
}

func (s *session) compareCaches(r cacheRow, withExtstore bool) error {
	warming := max(1, int(s.Warm*float64(s.scaled(r.capacity()))))
	r = r.scaled(s.Scale)
	var servers []*cacheServer
	suffixes := []string{""}
	if r.unsynced {
		suffixes = append(suffixes, noSync)
	}
	for _, b := range s.builds() {
		for _, suffix := range suffixes {
			flags := []string{"-m", strconv.Itoa(r.memory), "--max-disk", fmt.Sprint(r.disk, "m"), "--when-full", "evict"}
			if suffix == noSync {
				flags = append(flags, "-N")
			}
			p, err := b.startCairn("cache"+suffix, flags...)
			if err != nil {
				return err
			}
			defer p.discard()
			servers = append(servers, &cacheServer{process: p, name: b.build + suffix})
		}
	}
	if withExtstore {
		p, err := s.startExtstore(r.memory, r.disk)
		if err != nil {
			return err
		}
		defer p.discard()
		servers = append(servers, &cacheServer{process: p, name: extstore + "-" + load.Stats(p.address)["version"]})
	}
	for _, c := range servers {
		if err := s.prepareCache(c, r, warming); err != nil {
			return fmt.Errorf("%s: %w", c.name, err)
		}
	}
	if err := s.cacheRounds(servers, r.spec); err != nil {
		return err
	}
	s.printCaches(r, servers)
	return nil
}

// prepareCache warms every server with the same number of requests, not for the same
// time, so that a slow one's hit ratio is not that of a colder cache.
func (s *session) prepareCache(c *cacheServer, r cacheRow, warming int) error {
	if err := s.fillCache(c, r); err != nil {
		return err
	}
	r.spec.Draws = warming
	result, err := s.turn(c, r.spec)
	if err == nil {
		c.warmPause = result.Latency.Max()
	}
	return err
}

func (s *session) cacheRounds(servers []*cacheServer, work load.Spec) error {
	work.Duration = cacheRunFactor * s.Duration
	for round := -1; round < s.Rounds; round++ { // the first makes up for the wait while others were filled
		for _, i := range inTurn(round+1, len(servers)) {
			c := servers[i]
			if round == 0 {
				c.writtenBefore, c.writtenKnown = load.Written(c.address)
			}
			before := c.deviceWritten()
			result, err := s.turn(c, work)
			if err != nil {
				return fmt.Errorf("%s: %w", c.name, err)
			}
			if round < 0 {
				c.warmPause = max(c.warmPause, result.Latency.Max())
				continue
			}
			c.onDevice += c.deviceWritten() - before
			c.rounds = append(c.rounds, result)
		}
	}
	for _, c := range servers {
		after, known := load.Written(c.address)
		c.writtenAfter, c.writtenKnown = after, known && c.writtenKnown
	}
	return nil
}

func (s *session) printCaches(r cacheRow, servers []*cacheServer) {
	ratioTo := func(ours, theirs *cacheServer) float64 {
		return median(ours.rounds, func(round int, r *load.Result) float64 { return r.Throughput() / theirs.rounds[round].Throughput() })
	}
	for i, c := range servers {
		var all load.Result
		for _, round := range c.rounds {
			all.Add(round.Counts)
			all.Latency.Merge(&round.Latency)
		}
		label, ratio, written, onDevice, notes := r.name, "", "", "", ""
		if i > 0 {
			label, ratio = "", fmt.Sprintf("%.2f", ratioTo(servers[0], c))
		}
		if r.unsynced && i > 1 {
			ratio += fmt.Sprintf("; -N %.2f", ratioTo(servers[1], c))
		}
		if c.writtenKnown && all.Stored > 0 {
			written = fmt.Sprintf("%.2f", float64(c.writtenAfter-c.writtenBefore)/float64(all.Stored))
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
		s.printf("| %s | %s | %s | %d ms | %d ms | %.3f | %s | %s | %d / %d MiB | %s | %s|\n", label, c.name, summary(c.rounds),
			all.Latency.Max().Milliseconds(), c.warmPause.Milliseconds(), all.HitRatio(), written, onDevice, c.peakDisk>>20, r.disk, ratio, notes)
	}
}
