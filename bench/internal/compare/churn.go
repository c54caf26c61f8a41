package compare

import (
	"cmp"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// churn shows whether the disk levels off when items expire as fast as they come, with
// no cap. Keys all but never repeat, so the live data is what the last lifetime stored.
// The rate is fixed, so that every build holds as much and the disk that it needs is bounded.
func (s *session) churn() error {
	p, err := s.startCairn("churn")
	if err != nil {
		return err
	}
	defer p.discard()
	sets := spec(load.Set, 1, data(load.MaxKeys, 20_000), conns(8))
	sets.Address, sets.Rate = p.address, float64(s.scaled(2000))
	sets.Expiry = max(1, int(10*s.Duration/time.Second))
	sets.Duration = time.Duration(sets.Expiry) * time.Second
	s.printf("\n| Churn of 20,000 B that live %d s, until | Sets a second | Slowest | Live data | Disk | Peak disk | Peak / live |\n|--:|--:|--:|--:|--:|--:|--:|\n", sets.Expiry)
	for lifetime := range 2 * s.Rounds {
		var result *load.Result
		peak, err := p.peakDiskDuring(func() (err error) {
			result, err = load.Run(s.ctx, sets)
			return cmp.Or(err, s.ctx.Err())
		})
		if err != nil {
			return err
		}
		live := float64(result.Stored) * sets.Duration.Seconds() / result.Elapsed.Seconds() // a stall makes a run outlast the lifetime
		s.printf("| %d s | %.0f | %d ms | %.0f MiB | %d MiB | %d MiB | %.2f |\n", (lifetime+1)*sets.Expiry, result.Throughput(),
			result.Latency.Max().Milliseconds(), live/(1<<20), p.diskUsed()>>20, peak>>20, float64(peak)/live)
	}
	return nil
}
