package endtoend

import (
	"flag"
	"fmt"
	"math/rand/v2"
	"regexp"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
)

var memoryItems = flag.Int("memory.items", 500_000, "how many items BenchmarkMemory stores")

// memory returns a field of /proc/PID/status, in bytes.
func (s *server) memory(field string) int64 {
	status := readFile(s.t, fmt.Sprintf("/proc/%d/status", s.cmd.Process.Pid))
	kib, err := strconv.ParseInt(regexp.MustCompile(field + `:\s*(\d+)`).FindStringSubmatch(status)[1], 10, 64)
	must(s.t, err)
	return kib << 10
}

// BenchmarkMemory reports the server's peak resident memory as a share of what
// it promises, 1.25 times -m and 64 MiB, and fails if that passes 1.
func BenchmarkMemory(b *testing.B) {
	together := func(s *server, clients int, work func(c *client, i int)) {
		var group sync.WaitGroup
		for i := range clients {
			c := s.dial()
			group.Go(func() { work(c, i) })
		}
		group.Wait()
	}
	loads := []struct {
		name  string
		flags []string
		run   func(*server)
	}{
		{"small items and ranges of them all", nil, func(s *server) {
			const clients = 4
			n := *memoryItems / clients
			together(s, clients, func(c *client, i int) {
				c.pour(i*n, (i+1)*n, 100, 0)
				for k := range min(n, 30_000) {
					c.has(k * 7919 % (clients * n))
				}
			})
			for _, args := range []string{"set --all 0", "get --keys-only"} {
				cmd := command(b, "", binary, append([]string{"range", "--server", s.address()}, strings.Fields(args)...)...)
				must(b, cmd.Run())
			}
		}},
		{"1 MiB values from 50 clients", nil, func(s *server) {
			n := max(4, *memoryItems/250_000)
			together(s, 50, func(c *client, i int) {
				c.pour(i*n, (i+1)*n, mib, 0)
				for k := range n {
					c.send("mg " + scatteredKey(i*n+k) + " v\r\n")
					c.line()
					c.line()
				}
			})
		}},
		{"rsets of a 1 MiB value, and a base", []string{"--archive", "archive"}, func(s *server) {
			c := s.dial()
			c.fill("k", 200, "v")
			first := c.stat("archive_sent_bytes")
			value := noise(rand.New(rand.NewPCG(1, 1)), mib)
			for range 2 {
				c.send(fmt.Sprintf("rset 1 1 0 0 0 %d k l\r\n%s\r\n", mib, value))
				for line := ""; line != "END"; {
					line = c.line()
				}
			}
			eventually(b, "the log and a base are sent", func() bool { return c.stat("archive_sent_bytes")-first > 550*mib })
		}},
	}
	for _, budget := range []int64{16, 64, 256} {
		for _, load := range loads {
			b.Run(fmt.Sprintf("-m %d, %s", budget, load.name), func(b *testing.B) {
				var peak int64
				for b.Loop() {
					s := start(b, b.TempDir(), append(load.flags, "-m", fmt.Sprint(budget))...)
					load.run(s)
					peak = max(peak, s.memory("VmHWM"))
					s.kill()
				}
				share := float64(peak) / float64(budget*mib*5/4+64*mib)
				b.ReportMetric(float64(peak)/mib, "peak-MiB")
				b.ReportMetric(share, "of-promise")
				if share > 1 {
					b.Errorf("the peak is %d MiB, %.2f of the promise", peak/mib, share)
				}
			})
		}
	}
}

// BenchmarkConnections reports the memory that each of many connections costs,
// in each of several states, and fails if that passes what docs/limits.md states.
func BenchmarkConnections(b *testing.B) {
	var files syscall.Rlimit
	must(b, syscall.Getrlimit(syscall.RLIMIT_NOFILE, &files))
	for _, state := range []struct {
		name, request string
		conns, kib    int64
	}{
		{"idle", "", 10_000, 32},
		{"declared a huge value", "set k 0 0 100000000\r\nv", 2000, 32},
		{"not reading large gets", strings.Repeat("get large\r\n", 100), 200, 2048},
		{"not reading an rget", "rget 1 1 0 k l\r\n", 100, 512},
	} {
		b.Run(state.name, func(b *testing.B) {
			if files.Cur < uint64(state.conns)*5/4 {
				b.Skip("too few file descriptors")
			}
			for b.Loop() {
				s := start(b, b.TempDir(), "-c", "10001", "-I", "128m", "-m", "32")
				c := s.dial()
				c.pour(0, 40_000, 500, 0)
				c.do("set large 0 0 1048576\r\n"+strings.Repeat("v", mib)+"\r\n", "STORED")
				c.items()
				before := s.memory("VmRSS")
				for range state.conns {
					other := s.dial()
					other.do("set own 0 0 1 noreply\r\nv\r\nget own\r\n"+state.request, "VALUE own 0 1")
				}
				c.do("mg large s\r\n", "HD s1048576")
				each := (s.memory("VmRSS") - before) / state.conns >> 10
				b.ReportMetric(float64(each), "KiB/conn")
				if each > state.kib {
					b.Errorf("each costs %d KiB", each)
				}
				s.kill()
			}
		})
	}
}
