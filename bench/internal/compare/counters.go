package compare

import (
	"fmt"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
	"github.com/cairn-kv/cairn/protocol/client"
)

// counterWork goes through every counter once, and returns how many it met.
type counterWork func() (uint64, error)

// counters sets each command for counters beside the older one that is most like it.
func (s *session) counters() error {
	keys := s.scaled(1_000_000)
	return s.withCairn(spec(load.Increment, 16, data(keys, 0)), func(_ *process, c *client.Client) error {
		all := client.Prefix(load.KeyPrefix)
		change := func(ch *client.Change) counterWork {
			return func() (uint64, error) {
				summary, err := ch.Run(s.ctx)
				return summary.Changed, err
			}
		}
		count := func() (uint64, error) {
			totals, err := c.RangeCount(s.ctx, all)
			return totals.Counters, err
		}
		listKeys := func() (n uint64, err error) {
			for _, err = range c.RangeList(s.ctx, all, client.Listing{KeysOnly: true}) {
				n++
			}
			return n, err
		}
		increment := change(c.RangeIncrement(all, 1))
		s.printf("\n| %d counters | k items/s | Beside | k items/s | Ratio |\n|---|--:|---|--:|--:|\n", keys)
		for _, pair := range []struct {
			names [2]string
			work  [2]counterWork
		}{
			{[2]string{"rcount", "a listing of the keys"}, [2]counterWork{count, listKeys}},
			{[2]string{"rreset", "rincr"}, [2]counterWork{change(c.RangeReset(all)), increment}},
		} {
			rates := make([][2]float64, s.Rounds)
			for round := range rates {
				for _, i := range inTurn(round, 2) {
					start := time.Now()
					if n, err := pair.work[i](); err != nil || n != uint64(keys) {
						return fmt.Errorf("%s met %d counters: %w", pair.names[i], n, err)
					}
					rates[round][i] = float64(keys) / time.Since(start).Seconds()
				}
			}
			rate := func(i int) float64 { return median(rates, func(_ int, r [2]float64) float64 { return r[i] / 1000 }) }
			s.printf("| %s | %.0f | %s | %.0f | %.2f |\n", pair.names[0], rate(0), pair.names[1], rate(1),
				median(rates, func(_ int, r [2]float64) float64 { return r[0] / r[1] }))
		}
		return nil
	})
}
