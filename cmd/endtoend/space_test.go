package endtoend

import (
	"flag"
	"fmt"
	"io"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

const mib = 1 << 20

var tortureEviction = flag.Bool("torture.eviction", false, "fill the cache with small items, and around damage, which is slow")

func TestSpaceComesBackByItself(t *testing.T) {
	t.Parallel()
	for name, remove := range map[string]func(*server, string){
		"expiry": func(s *server, _ string) {
			c := s.dial()
			eventually(s.t, "the last item has expired", func() bool { return !c.has(25_499) })
		},
		"rdelete": func(s *server, dir string) {
			succeed(s.t, dir, "range", "delete", "--prefix", "k", "--server", s.address())
		},
		"flush_all": func(s *server, _ string) { s.dial().do("flush_all\r\nset z 0 0 1\r\nv\r\n", "OK", "STORED") },
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			dir := t.TempDir()
			s := start(t, dir)
			c, exptime := s.dial(), 0
			if name == "expiry" {
				exptime = 3
			}
			c.do("set z 0 0 1\r\nv\r\n", "STORED")
			c.pour(0, 25_000, 500, exptime)         // which the index holds
			c.pour(25_000, 25_500, 25_000, exptime) // and the log
			remove(s, dir)
			eventually(t, "25 MB of dead data are gone", func() bool { return du(dir) < 6*mib })
			if left := c.items(); len(left) != 1 {
				t.Errorf("%d items are left", len(left))
			}
		})
	}
}

func TestMaintenanceCommands(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	c := start(t, dir).dial()
	c.pour(0, 10_000, 500, 0)
	for _, command := range []string{"db_checkpoint", "db_archive"} {
		c.pour(0, 1000, 500, 0)
		c.do(command+"\r\n", "OK")
		if size := du(dir + "/cairn-data/log"); size > 2*4096 { // the folder, and an empty segment
			t.Errorf("after %s, the log takes %d bytes", command, size)
		}
	}
	c.pour(0, 10_000, 10, 0)
	c.do("db_compact\r\n", "OK")
	c.awaitCount()
	if size, items := c.stat("disk_bytes"), c.stat("curr_items"); size > mib/2 || items != 10_000 {
		t.Errorf("after db_compact %d items take %d bytes", items, size)
	}
}

// watchDisk returns a function that gives the most that dir has taken so far.
func watchDisk(t *testing.T, dir string) func() int64 {
	var peak atomic.Int64
	go func() {
		for t.Context().Err() == nil {
			peak.Store(max(peak.Load(), du(dir)))
			time.Sleep(5 * time.Millisecond)
		}
	}()
	return peak.Load
}

func TestCapRefusesWritesUntilThereIsRoom(t *testing.T) {
	t.Parallel()
	const limit = 32 * mib
	dir := t.TempDir()
	s := start(t, dir, "--max-disk", "32m")
	c, peak := s.dial(), watchDisk(t, dir)
	stored, refusal := c.pour(0, 5*limit/1000, 1000, 0)
	if !strings.HasPrefix(refusal, "SERVER_ERROR") || !strings.Contains(refusal, "max-disk of 32 MiB") || stored*1000 < limit*2/3 {
		t.Fatalf("after %d items: %q", stored, refusal)
	}
	for i, found := range c.hasEach(0, stored) {
		if !found {
			t.Fatalf("item %d is gone", i)
		}
	}
	succeed(t, dir, "range", "delete", "--to", "k8", "--server", s.address())
	eventually(t, "writes are taken again", func() bool { _, refusal := c.pour(0, 1, 1000, 0); return refusal == "" })
	if c.stat("evictions") != 0 || peak() > limit*5/4 {
		t.Errorf("%d evictions, and the directory took %d bytes", c.stat("evictions"), peak())
	}
}

func TestCapEvictsTheOldestAndSparesTheHot(t *testing.T) {
	t.Parallel()
	sizes := []int{mib}
	if *tortureEviction {
		sizes = []int{400, 1000} // Pebble holds the first, and the log the second
	}
	for _, size := range sizes {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			t.Parallel()
			const limit = 32 * mib
			dir := t.TempDir()
			c, peak := start(t, dir, "--cache", "32m").dial(), watchDisk(t, dir)
			n, step := 5*limit/size, mib/size
			for i := 0; i < n; i += step {
				if _, refusal := c.pour(i, min(i+step, n), size, 0); refusal != "" || !c.has(0) {
					t.Fatalf("after %d items: %q, and the one in constant use is there: %t", i, refusal, c.has(0))
				}
			}
			t.Logf("the directory took at most %.2f times its cap", float64(peak())/limit)
			if peak() > limit*5/4 || c.stat("evictions") < int64(n*7/10) {
				t.Errorf("the directory took %d bytes, with %d evictions", peak(), c.stat("evictions"))
			}
			for i := 1; i < n/20; i++ {
				if c.has(i) || !c.has(n-i) {
					t.Fatalf("old item %d is there, or a new one is not", i)
				}
			}
		})
	}
}

func TestCacheIsAsWarmAfterAKill(t *testing.T) {
	t.Parallel()
	const n, size = 8000, 10_000
	dir := t.TempDir()
	s := start(t, dir, "--cache", "32m")
	if stored, refusal := s.dial().pour(0, n, size, 0); refusal != "" {
		t.Fatalf("after %d items: %q", stored, refusal)
	}
	s.kill()
	c := start(t, dir, "--cache", "32m").dial()
	for i, found := range c.hasEach(n-25*mib/size, n) {
		if !found {
			t.Fatalf("item %d is gone", i)
		}
	}
}

func TestStalledRangeReadGivesWayToWritersWhenTheDiskCapIsNear(t *testing.T) {
	t.Parallel()
	const size, fit = 10_000, 3000
	s := start(t, t.TempDir(), "--cache", "32m")
	writer, reader := s.dial(), s.dial()
	writer.pour(0, fit*9/10, size, 0)
	reader.send("rget 1 1 0 k\r\n")
	line := reader.line()
	if _, refusal := writer.pour(fit, fit*3/2, size, 0); refusal != "" || writer.stat("range_reads_ended") != 1 {
		t.Fatalf("the writer got %q, and %d reads were ended", refusal, writer.stat("range_reads_ended"))
	}
	for ; strings.HasPrefix(line, "VALUE "); line = reader.line() {
		_, err := io.CopyN(io.Discard, reader.Reader, size+2)
		must(t, err)
	}
	if !strings.HasPrefix(line, "SERVER_ERROR the range read was ended") {
		t.Errorf("the reader got %q", line)
	}
}
