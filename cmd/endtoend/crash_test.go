package endtoend

import (
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"
)

// loadWriter stores new keys and counts in one of its own, until its
// connection fails, and remembers what was acknowledged.
type loadWriter struct {
	name         string
	depth        int // sets in flight
	stored       int // keys 0 to stored-1 were acknowledged
	acknowledged int // the counter's latest acknowledged value
}

func (w *loadWriter) item(i int) (key, value string) {
	key = fmt.Sprintf("%s.%d", w.name, i)
	if i%8 == 0 { // some are large enough to stay in the log
		return key, strings.Repeat(key, 50+i%200)
	}
	return key, strings.Repeat(key, 1+i%20)
}

// run calls warm once it has made some progress.
func (w *loadWriter) run(c *client, warm func()) {
	defer warm()
	for round := range 100_000 {
		request := fmt.Sprintf("add %[1]s 0 0 1 noreply\r\n0\r\nincr %[1]s 1\r\n", w.name)
		for i := range w.depth {
			key, value := w.item(w.stored + i)
			request += fmt.Sprintf("set %s 0 0 %d\r\n%s\r\n", key, len(value), value)
		}
		if _, err := io.WriteString(c.Conn, request); err != nil {
			return
		}
		for i := range 1 + w.depth {
			line, err := c.ReadString('\n')
			if err != nil {
				return
			}
			if n, err := strconv.Atoi(strings.TrimSpace(line)); i == 0 && err == nil {
				w.acknowledged = n
			} else if i > 0 && line == "STORED\r\n" {
				w.stored++
			} else {
				c.t.Errorf("unexpected reply %q", line)
				return
			}
		}
		if round == 20 {
			warm()
		}
	}
}

func (w *loadWriter) check(t *testing.T, items map[string]string) {
	t.Helper()
	for i := range w.stored {
		if key, value := w.item(i); items[key] != value {
			t.Fatalf("%s was acknowledged, and holds %q", key, items[key])
		}
	}
	// One increment may have been made but not acknowledged.
	if n, _ := strconv.Atoi(items[w.name]); n < w.acknowledged || n > w.acknowledged+1 {
		t.Fatalf("the counter %s is %d, and %d was acknowledged", w.name, n, w.acknowledged)
	}
}

// killUnderLoad returns once every writer has lost its connection.
func killUnderLoad(s *server, writers []*loadWriter, churn *churner, after time.Duration) {
	var warm, done sync.WaitGroup
	churning := s.dial()
	warm.Add(1)
	done.Go(func() { churn.run(churning, sync.OnceFunc(warm.Done)) })
	warm.Wait() // or on a slow disk the writers would reach the cap before its first collection ends
	for _, w := range writers {
		c := s.dial()
		warm.Add(1)
		done.Go(func() { w.run(c, sync.OnceFunc(warm.Done)) })
	}
	warm.Wait()
	time.Sleep(after)
	s.kill()
	done.Wait()
}

// countUntilKilled increments a range again and again, and returns how many
// times it was told of that.
func countUntilKilled(c *client) (begun int) {
	for first := true; ; {
		if first {
			if _, err := io.WriteString(c.Conn, "rincr 1 1 0 1 n o\r\n"); err != nil {
				return begun
			}
		}
		line, err := c.ReadString('\n')
		if err != nil {
			return begun
		}
		if first {
			begun++
		}
		first = line == "END\r\n"
	}
}

// churner overwrites a few large values again and again, which fills segments, and has
// the server collect them.
type churner struct {
	stored int   // writes 0 to stored-1 were acknowledged
	moved  int64 // log_moved_bytes, summed over the servers that answered
}

const churnedKeys = 8

func (w *churner) item(i int) (key, value string) {
	return fmt.Sprint("churn", i%churnedKeys), strings.Repeat(fmt.Sprintf("%08d", i), 4000)
}

// run writes until its connection fails. It calls warm after a whole collection.
func (w *churner) run(c *client, warm func()) {
	defer warm()
	ask := func(request, want string) bool {
		_, _ = io.WriteString(c.Conn, request+"\r\n") // the read fails too
		line, err := c.ReadString('\n')
		if err == nil && line != want+"\r\n" {
			c.t.Errorf("unexpected reply %q", line)
		}
		return line == want+"\r\n"
	}
	for first := true; ; first = false {
		for range 3 * churnedKeys {
			if key, value := w.item(w.stored); !ask(fmt.Sprintf("set %s 0 0 %d\r\n%s", key, len(value), value), "STORED") {
				return
			}
			w.stored++
		}
		if !ask("db_compact", "OK") {
			return
		}
		if first {
			w.moved += c.stat("log_moved_bytes")
			warm()
		}
	}
}

func (w *churner) check(t *testing.T, items map[string]string) {
	t.Helper()
	// One write may have been made but not acknowledged.
	if key, value := w.item(w.stored); items[key] == value {
		w.stored++
	}
	for i := w.stored - churnedKeys; i < w.stored; i++ {
		if key, value := w.item(i); items[key] != value {
			t.Fatalf("%s was acknowledged as %.8s, and holds %.8q", key, value, items[key])
		}
	}
	if w.moved == 0 {
		t.Fatal("no value was moved")
	}
}

var (
	tortureKills = flag.Int("torture.kills", 3, "how many times to kill the server")
	tortureSeed  = flag.Uint64("torture.seed", 1, "seed of the moments of the kills")
)

func TestKillUnderLoadLosesNoAcknowledgedWrite(t *testing.T) {
	t.Parallel()
	const killsPerStore = 5
	random := rand.New(rand.NewPCG(*tortureSeed, 0))
	for left := *tortureKills; left > 0; left -= killsPerStore {
		t.Run(fmt.Sprint(left), func(t *testing.T) { killRepeatedly(t, random, min(left, killsPerStore)) })
	}
}

func killRepeatedly(t *testing.T, random *rand.Rand, kills int) {
	const counters = 2500 // a change of three steps
	dir := t.TempDir()
	var writers []*loadWriter
	for i := range 6 {
		writers = append(writers, &loadWriter{name: fmt.Sprint("w", i), depth: 1 + i*i})
	}
	// The budget is small, so that Pebble flushes and compacts. The cap makes the segments small.
	flags := []string{"-m", "8", "--max-disk", "256m"}
	var churn churner
	s := start(t, dir, flags...)
	s.dial().fill("n", counters, "0")
	count := 0
	for range kills {
		begun, c := make(chan int), s.dial()
		go func() { begun <- countUntilKilled(c) }()
		killUnderLoad(s, writers, &churn, time.Duration(random.IntN(150_000))*time.Microsecond)
		count += <-begun

		// Another start is killed at some point of its recovery.
		recovering := command(t, dir, binary, append(flags, "-p", "-1")...)
		must(t, recovering.Start())
		time.Sleep(time.Duration(random.IntN(40_000)) * time.Microsecond)
		must(t, recovering.Process.Kill())
		_ = recovering.Wait() // it reports the kill

		s = start(t, dir, flags...)
		items := s.dial().items()
		churn.check(t, items)
		for _, w := range writers {
			w.check(t, items)
			if w.stored == 0 {
				t.Fatal("there was no load")
			}
		}
		// One change may have begun that its client had not heard of.
		if items["n0000000"] == fmt.Sprint(count+1) {
			count++
		}
		for i := range counters {
			if value := items[fmt.Sprintf("n%07d", i)]; value != fmt.Sprint(count) {
				t.Fatalf("counter %d is %q after %d changes", i, value, count)
			}
		}
	}
}

func TestInterruptedRincrFinishesExactlyOnce(t *testing.T) {
	t.Parallel()
	const n = stallingItems
	dir := t.TempDir()
	s := start(t, dir, "-s", "sock")
	c := dial(t, "unix", dir+"/sock")
	c.fill(strings.Repeat("k", 200), n, "41")
	c.send("rincr 1 1 0 1 k\r\n")
	for range 5000 {
		c.line()
	}
	s.kill()

	s = start(t, dir)
	if !strings.Contains(s.logs(), "finished interrupted range changes: count=1") {
		t.Errorf("the change was not interrupted: %s", s.logs())
	}
	s.kill() // and it must not be finished twice
	items := start(t, dir).dial().items()
	for key, value := range items {
		if value != "42" {
			t.Fatalf("key %s is %s", key[200:], value)
		}
	}
	if len(items) != n {
		t.Errorf("found %d items, want %d", len(items), n)
	}
}
