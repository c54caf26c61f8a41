package compare

import (
	"cmp"
	"strconv"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// grown is one build's server, and what has been measured of it.
type grown struct {
	*process
	disk, memory int // in MiB
	starts       []time.Duration
}

// growth shows what depends on the number of items. Each kill falls in the middle
// of writes, so that there is a log to replay.
func (s *session) growth() error {
	s.printf("\n| -m | Items | Server | Disk once settled | Peak memory | Ready after kill -9 |\n|--:|--:|---|--:|--:|--:|\n")
	for _, budget := range []string{"256", "64"} {
		for _, keys := range []int{500_000, 5_000_000} {
			if err := s.growTo(s.scaled(keys), budget); err != nil {
				return err
			}
		}
	}
	return nil
}

func (s *session) growTo(keys int, budget string) (err error) {
	mixed, builds := spec(load.Mixed, 16, data(keys, 100), jsonValues), s.builds()
	mixed.Duration = 2 * s.Duration
	servers := make([]grown, len(builds))
	for i, b := range builds {
		g := &servers[i]
		if g.process, err = b.startCairn("growth", "-m", budget); err != nil {
			return err
		}
		defer func() { g.discard() }() // by then it is another process
		if err := cmp.Or(load.Fill(s.ctx, g.address, mixed), s.settle(g.address)); err != nil {
			return err
		}
		disk, _ := strconv.Atoi(load.Stats(g.address)["disk_bytes"])
		g.disk = disk >> 20
	}
	for round := range s.Rounds {
		for _, i := range inTurn(round, len(builds)) {
			g := &servers[i]
			mixed.Address = g.address
			if _, err := load.Run(s.ctx, mixed); err != nil {
				return err
			}
			g.memory = max(g.memory, g.peakMemory())
			g.kill()
			p, err := builds[i].startCairn("growth", "-m", budget)
			if err != nil {
				return err
			}
			g.process, g.starts = p, append(g.starts, p.ready)
			if err := s.settle(g.address); err != nil {
				return err
			}
		}
	}
	for i, g := range servers {
		s.printf("| %s | %d | %s | %d MiB | %d MiB | %.0f ms |\n", budget, keys, builds[i].build, g.disk, g.memory,
			median(g.starts, func(_ int, d time.Duration) float64 { return d.Seconds() * 1000 }))
	}
	return nil
}
