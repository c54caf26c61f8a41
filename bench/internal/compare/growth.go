package compare

import (
	"fmt"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// grown is one build's server, and what has been measured of it.
type grown struct {
	*process
	disk, memory int    // in MiB
	starts       series // in seconds
}

// growth shows what depends on the number of items. Each kill falls in the middle
// of writes, so that there is a log to replay.
func (s *session) growth() {
	fmt.Printf("\n| -m | Items | Server | Disk once settled | Peak memory | Ready after kill -9 |\n|--:|--:|---|--:|--:|--:|\n")
	for _, budget := range []string{"256", "64"} {
		for _, keys := range []int{500_000, 5_000_000} {
			s.growTo(s.scaled(keys), budget)
		}
	}
}

func (s *session) growTo(keys int, budget string) {
	mixed := spec(load.Mixed, 16, data(keys, 100), jsonValues)
	builds := s.builds()
	servers := make([]grown, len(builds))
	for i, b := range builds {
		g := &servers[i]
		g.process = b.startCairn("growth", "-m", budget)
		defer func() { g.discard() }() // by then it is another process
		s.fill(g.address, mixed)
		g.disk = int(load.Sum(g.address, "disk_bytes")) >> 20
	}
	for _, i := range inTurn(s.Rounds, len(builds)) {
		g := &servers[i]
		s.run(g.address, mixed, 2*s.Duration)
		g.memory = max(g.memory, g.peakMemory())
		g.kill()
		g.process = builds[i].startCairn("growth", "-m", budget)
		g.starts = append(g.starts, g.ready.Seconds())
		s.awaitIdle(g.address)
	}
	for i, g := range servers {
		fmt.Printf("| %s | %d | %s | %d MiB | %d MiB | %.0f ms |\n", budget, keys, builds[i].build, g.disk, g.memory, g.starts.median()*1000)
	}
}

// churn shows whether the disk levels off when items expire as fast as they come, with
// no cap. Keys all but never repeat, so the live data is what the last lifetime stored.
// The rate is fixed, so that every build holds as much and the disk that it needs is bounded.
func (s *session) churn() {
	p := s.startCairn("churn")
	defer p.discard()
	sets := spec(load.Set, 1, data(load.MaxKeys, 20_000), conns(8))
	sets.Rate = float64(s.scaled(2000))
	sets.Expiry = max(1, int(10*s.Duration/time.Second))
	fmt.Printf("\n| Churn of 20,000 B that live %d s, until | Sets a second | Slowest | Live data | Disk | Peak disk | Peak / live |\n|--:|--:|--:|--:|--:|--:|--:|\n", sets.Expiry)
	for lifetime := range 2 * s.Rounds {
		var result *load.Result
		p.peakDisk = 0
		p.watchDisk(func() { result = s.run(p.address, sets, time.Duration(sets.Expiry)*time.Second) })
		live := float64(result.Stored) * float64(sets.Expiry) / result.Elapsed.Seconds() // a stall makes a run outlast the lifetime
		fmt.Printf("| %d s | %.0f | %d ms | %.0f MiB | %d MiB | %d MiB | %.2f |\n", (lifetime+1)*sets.Expiry, result.Throughput(),
			result.Latency.Max().Milliseconds(), live/(1<<20), p.diskUsed()>>20, p.peakDisk>>20, float64(p.peakDisk)/live)
	}
}
