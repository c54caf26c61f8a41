package compare

import (
	"cmp"
	"fmt"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
	"github.com/cairn-kv/cairn/protocol/client"
)

// changeRates is in items a second.
type changeRates struct{ ranged, single float64 }

// ranges compares a change of every key with single-key commands that do the
// same, in order, from 50 connections with 16 in flight.
func (s *session) ranges() error {
	keys, builds := s.scaled(1_000_000), s.builds()
	s.printf("\n| %d keys | Server | Range, k items/s | Single keys, k items/s | Ratio | Cairn's ratio, range |\n|---|---|--:|--:|--:|--:|\n", keys)
	for _, work := range []load.Work{load.Set, load.Increment, load.Delete} {
		single := spec(work, 16, data(keys, 100))
		if work == load.Increment {
			single.ValueSize = 0
		}
		rates := make([][]changeRates, len(builds))
		for round := range min(s.Rounds, 3) {
			for _, i := range inTurn(round, len(builds)) {
				r, err := builds[i].changeEveryKey(single)
				if err != nil {
					return fmt.Errorf("%s: %w", builds[i].build, err)
				}
				rates[i] = append(rates[i], r)
			}
		}
		for i, b := range builds {
			label, ratio := "r"+string(work), ""
			if i > 0 {
				label, ratio = "", fmt.Sprintf("%.2f", median(rates[i], func(round int, r changeRates) float64 { return rates[0][round].ranged / r.ranged }))
			}
			s.printf("| %s | %s | %.0f | %.0f | %.1f | %s |\n", label, b.build,
				median(rates[i], func(_ int, r changeRates) float64 { return r.ranged / 1000 }),
				median(rates[i], func(_ int, r changeRates) float64 { return r.single / 1000 }),
				median(rates[i], func(_ int, r changeRates) float64 { return r.ranged / r.single }), ratio)
		}
	}
	return nil
}

// changeEveryKey does so both ways, each on a new server.
func (s *session) changeEveryKey(single load.Spec) (rates changeRates, err error) {
	all := client.Prefix(load.KeyPrefix)
	err = s.withCairn(single, func(_ *process, c *client.Client) error {
		start := time.Now()
		summary, err := map[load.Work]*client.Change{
			load.Set: c.RangeSet(all, make([]byte, 100), 0, 0), load.Increment: c.RangeIncrement(all, 1), load.Delete: c.RangeDelete(all),
		}[single.Work].Run(s.ctx)
		if rates.ranged = float64(single.Keys) / time.Since(start).Seconds(); err == nil && summary.Changed != uint64(single.Keys) {
			err = fmt.Errorf("r%s changed %d items", single.Work, summary.Changed)
		}
		return err
	})
	err = cmp.Or(err, s.withCairn(single, func(p *process, _ *client.Client) error {
		single.Address = p.address
		result, err := load.Run(s.ctx, single)
		if err == nil {
			rates.single = result.Throughput()
		}
		return err
	}))
	return rates, err
}
