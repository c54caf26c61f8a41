package endtoend

import (
	"bufio"
	"flag"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync/atomic"
	"testing"
	"time"
)

const mib = 1 << 20

var tortureEviction = flag.Bool("torture.eviction", false, "fill the cache with small items, and around damage, which is slow")

// scatteredKey spreads consecutive numbers over the key space, which is the
// hard case for compactions.
func scatteredKey(i int) string { return fmt.Sprintf("k%08x", uint32(i)*2654435761) }

// pour stores values of the given size under keys from to to, and returns the
// first refusal and how many keys were stored before it.
func (c *client) pour(from, to, size, exptime int) (next int, refusal string) {
	c.t.Helper()
	if len(c.noise) < mib+size {
		c.noise = noise(rand.New(rand.NewPCG(1, 2)), mib+size)
	}
	for depth := max(1, 256<<10/size); from < to && refusal == ""; {
		w, n := bufio.NewWriter(c.Conn), min(depth, to-from)
		for i := from; i < from+n; i++ {
			_, err := fmt.Fprintf(w, "set %s 0 %d %d\r\n%s\r\n", scatteredKey(i), exptime, size, c.noise[i*7919%mib:][:size])
			must(c.t, err)
		}
		must(c.t, w.Flush())
		for range n {
			if reply := c.line(); reply != "STORED" && refusal == "" {
				refusal = reply
			} else if refusal == "" {
				from++
			}
		}
	}
	return from, refusal
}

func (c *client) has(i int) bool {
	c.send("mg " + scatteredKey(i) + "\r\n")
	return c.line() == "HD"
}

func TestSpaceComesBackByItself(t *testing.T) {
	for name, remove := range map[string]func(*server, string){
		"expiry": func(*server, string) {},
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
			c.pour(0, 50_000, 500, exptime)       // which the index holds
			c.pour(50_000, 55_000, 5000, exptime) // and the log
			remove(s, dir)
			eventually(t, "50 MB of dead data are gone", func() bool { return du(dir) < 6*mib })
			if left := c.items(); len(left) != 1 {
				t.Errorf("%d items are left", len(left))
			}
		})
	}
}

func TestMaintenanceCommands(t *testing.T) {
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
	for i := range stored {
		if !c.has(i) {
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
	for i := n - 25*mib/size; i < n; i++ {
		if !c.has(i) {
			t.Fatalf("item %d is gone", i)
		}
	}
}
