package compare

import (
	"fmt"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
	"github.com/cairn-kv/cairn/protocol/client"
)

// ranges compares a change of every key with single-key commands that do the
// same, in order, from 50 connections with 16 in flight.
func (s *session) ranges() {
	keys := s.scaled(1_000_000)
	builds := s.builds()
	fmt.Printf("\n| %d keys | Server | Range, k items/s | Single keys, k items/s | Ratio | Cairn's ratio, range |\n|---|---|--:|--:|--:|--:|\n", keys)
	for _, work := range []load.Work{load.Set, load.Increment, load.Delete} {
		each := spec(work, 16, data(keys, 100))
		if work == load.Increment {
			each.ValueSize = 0
		}
		ranged, single := make([]series, len(builds)), make([]series, len(builds))
		for _, i := range inTurn(min(s.Rounds, 3), len(builds)) {
			b := builds[i].at(builds[i].build)
			ranged[i] = append(ranged[i], b.rangeRate(each))
			single[i] = append(single[i], b.singleRate(each))
		}
		for i, b := range builds {
			label, ratio := "r"+string(work), ""
			if i > 0 {
				label, ratio = "", fmt.Sprintf("%.2f", ranged[0].over(ranged[i]))
			}
			fmt.Printf("| %s | %s | %.0f | %.0f | %.1f | %s |\n", label, b.build, ranged[i].median()/1000, single[i].median()/1000, ranged[i].over(single[i]), ratio)
		}
	}
}

// rangeRate does each's work with one range command, on a new server. It returns items a second.
func (s *session) rangeRate(each load.Spec) float64 {
	p := s.startCairn("alone")
	defer p.discard()
	s.fill(p.address, each)
	all := client.Prefix(load.KeyPrefix)
	change := map[load.Work]*client.Change{
		load.Set: p.client.RangeSet(all, make([]byte, 100), 0, 0), load.Increment: p.client.RangeIncrement(all, 1), load.Delete: p.client.RangeDelete(all),
	}[each.Work]
	start := time.Now()
	summary, err := change.Run(s.ctx)
	s.must(err)
	if summary.Changed != uint64(each.Keys) {
		s.must(fmt.Errorf("r%s changed %d items", each.Work, summary.Changed))
	}
	return float64(each.Keys) / time.Since(start).Seconds()
}

// singleRate is rangeRate with a command for each key.
func (s *session) singleRate(each load.Spec) float64 {
	p := s.startCairn("alone")
	defer p.discard()
	s.fill(p.address, each)
	return s.run(p.address, each, 0).Throughput()
}

// counterWork goes through every counter once.
type counterWork struct {
	name string
	run  func() (met uint64, err error)
}

// counters sets each command for counters beside the older one that is most like it.
func (s *session) counters() {
	keys := s.scaled(1_000_000)
	p := s.startCairn("alone")
	defer p.discard()
	s.fill(p.address, load.Spec{Keys: keys})
	all := client.Prefix(load.KeyPrefix)
	change := func(name string, ch *client.Change) counterWork {
		return counterWork{name, func() (uint64, error) {
			summary, err := ch.Run(s.ctx)
			return summary.Changed, err
		}}
	}
	count := func() (uint64, error) {
		totals, err := p.client.RangeCount(s.ctx, all)
		return totals.Counters, err
	}
	listKeys := func() (n uint64, err error) {
		for _, err = range p.client.RangeList(s.ctx, all, client.Listing{KeysOnly: true}) {
			n++
		}
		return n, err
	}
	fmt.Printf("\n| %d counters | k items/s | Beside | k items/s | Ratio |\n|---|--:|---|--:|--:|\n", keys)
	for _, pair := range [][2]counterWork{
		{{"rcount", count}, {"a listing of the keys", listKeys}},
		{change("rreset", p.client.RangeReset(all)), change("rincr", p.client.RangeIncrement(all, 1))},
	} {
		var rates [2]series
		for _, i := range inTurn(s.Rounds, 2) {
			start := time.Now()
			if n, err := pair[i].run(); err != nil || n != uint64(keys) {
				s.must(fmt.Errorf("%s met %d counters: %w", pair[i].name, n, err))
			}
			rates[i] = append(rates[i], float64(keys)/1000/time.Since(start).Seconds())
		}
		fmt.Printf("| %s | %.0f | %s | %.0f | %.2f |\n", pair[0].name, rates[0].median(), pair[1].name, rates[1].median(), rates[0].over(rates[1]))
	}
}
