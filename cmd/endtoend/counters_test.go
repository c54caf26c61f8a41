package endtoend

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
)

// asking returns a function that runs cairn against servers.
func asking(t *testing.T, dir string, servers ...*server) func(input, args string) result {
	var addresses []string
	for _, s := range servers {
		addresses = append(addresses, s.address())
	}
	return func(input, args string) result {
		return runWithInput(t, dir, input, append(strings.Fields(args), "--server", strings.Join(addresses, ","))...)
	}
}

func (r result) expect(t *testing.T, stdout, stderr string) {
	t.Helper()
	if r != (result{stdout, stderr, 0}) {
		t.Errorf("got %+v, want %q and %q", r, stdout, stderr)
	}
}

func TestCommandsForOneKey(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := start(t, dir, "-I", "1k")
	ask := asking(t, dir, s)
	const bytes = "\x00\xff\r\n"
	ask(bytes, "set raw").expect(t, "", "")
	ask("", "get raw").expect(t, bytes, "")
	ask("unread", "set n 40 --flags 3 --ttl 1h").expect(t, "", "")
	ask("", "incr n 5").expect(t, "45\n", "")
	ask("", "decr n").expect(t, "44\n", "")
	s.dial().do("mg n f R3601\r\n", "HD f3 W")
	ask("", "delete n").expect(t, "", "")
	for _, args := range []string{"get n", "delete n", "incr n"} {
		ask("", args).expectFailure(t, 3, `no item has the key "n"`)
	}
	ask("", "incr raw").expectFailure(t, 1, "not a number")
	ask(strings.Repeat("v", 1025), "set raw").expectFailure(t, 1, "up to 1024 bytes")
	ask("", "stats nothing").expectFailure(t, 1, "no statistics")
	asking(t, dir, s, s)("", "get raw").expectFailure(t, 2, "one server")
	if text, json := ask("", "stats").stdout, ask("", "stats settings --json").stdout; !strings.Contains(text, "\ncurr_items\t1\n") || !strings.Contains(json, `"item_size_max":"1024"`) {
		t.Errorf("the statistics are %s and %s", text, json)
	}
}

func TestCounterCommands(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	a, b := start(t, dir, "-H", "a"), start(t, dir, "-H", "b")
	one, both := asking(t, dir, a), asking(t, dir, a, b)
	a.dial().do("ms s:a 1 F5 T4000000000 q\r\n7\r\nms s:b:1 4 q\r\ntext\r\nms s:d 1 q\r\n0\r\nms plain 2\r\n10\r\n", "HD")
	b.dial().do("ms s:c 1 q\r\n9\r\nms u:1 600\r\n"+strings.Repeat("v", 600)+"\r\n", "HD")
	both("", "range count --prefix s:").expect(t, "4 items, 7 bytes, 3 counters, sum 16\n", "")
	both("", "range count --json").expect(t, `{"items":6,"bytes":609,"counters":4,"sum":26}`+"\n", "")
	both("", "range count --by :").expect(t, "s:\t4\t7\nu:\t1\t600\n(other)\t1\t2\n", "")
	both("", "range count --by : --prefix s: --json").expect(t, `{"prefix":"s:b:","items":1,"bytes":4}`+"\n"+`{"prefix":"","items":3,"bytes":3}`+"\n", "")
	both("", "range get --reverse --to u --limit 3").expect(t, "s:d\t0\ns:c\t9\ns:b:1\ttext\n", "")

	one("", "range reset --prefix s: --into day: --dry-run").expect(t, "would change 1 item, skip 1\n", "")
	one("", "range reset --prefix s: --into day:").expect(t, "changed 1 item, skipped 1\n", "")
	one("", "incr s:a 2").expect(t, "2\n", "")
	both("", "range reset --prefix s: --print --dry-run").expect(t, "s:a\t2\ns:c\t9\ns:d\t0\n", "would change 3 items, skip 1\n")
	both("", "range reset --prefix s: --print").expect(t, "s:a\t2\ns:c\t9\ns:d\t0\n", "changed 3 items, skipped 1\n")
	both("", "range get --prefix s:a --json").expect(t, `{"key":"s:a","value":"0","flags":5,"cas":8,"expiry":4000000000}`+"\n", "")
	both("", "range touch --prefix s: --ttl 0").expect(t, "changed 4 items, skipped 0\n", "")
	a.dial().do("mg s:a t c\r\nmg day:a v\r\n", "HD t-1 c8", "VA 1", "7")

	both("", "range reset --prefix s: --into day:").expectFailure(t, 2, "cannot span several servers")
	for args, want := range map[string]string{
		"reset":                               "or else --all",
		"reset --prefix s: --into s:old:":     "overlap",
		"reset --prefix s: --into=":           "--into must be",
		"reset --all --into d":                "needs --prefix",
		"reset --prefix s: --into d: --print": "lists nothing",
		"touch --all":                         "needs --ttl",
		"count --by=":                         "--by is empty",
	} {
		one("", "range "+args).expectFailure(t, 2, want)
	}
}

func TestFlagsForPrefixes(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	writeFile(t, filepath.Join(dir, "users"), "app:secret\ndashboard:other\n")
	writeFile(t, filepath.Join(dir, "dashboard"), "dashboard:other\n")
	for flags, want := range map[string]string{
		"--wildcard short": "is not 8 to 249 bytes", "--read-only-users dashboard": "needs -Y", "-Y users --read-only-users=": "is empty",
	} {
		run(t, dir, strings.Fields(flags)...).expectFailure(t, 2, want)
	}
	run(t, dir, "-p", "-1", "-Y", "users", "--read-only-users", "Dashboard").expectFailure(t, 1, `"Dashboard", who is not in the password file`)
	ask := asking(t, dir, start(t, dir, "-Y", "users", "--read-only-users", "dashboard", "--wildcard", "+8bytes+"))
	ask("", "set k1 1 -Y users").expect(t, "", "")
	ask("", "delete k+8bytes+ -Y dashboard").expectFailure(t, 1, "may only read")
	ask("", "range count -Y dashboard").expect(t, "1 item, 1 byte, 1 counter, sum 1\n", "")
	ask("", "incr k+8bytes+ -Y users").expect(t, "1\n", "")
}

// Increments that a client was not told the outcome of may or may not count.
func TestDrainLosesNoCountInAFailover(t *testing.T) {
	onlyAtLength(t)
	t.Parallel()
	const counters = 60_000
	g := newGroup(t)
	leader := g.leader()
	follower := g.others(leader)[0]
	leader.dial().fill("hits.", counters, "1")
	leader.dial().do("ms large 600 q\r\n"+strings.Repeat("v", 600)+"\r\nmn\r\n", "MN")
	var acknowledged, unknown atomic.Int64
	var stop atomic.Bool
	var clients sync.WaitGroup
	defer clients.Wait()
	defer stop.Store(true)
	clients.Go(func() {
		for i := 0; !stop.Load(); i++ {
			reply := follower.ask(fmt.Sprintf("incr hits.%07d 1\r\n", i*7919%counters))
			if _, err := strconv.Atoi(reply); err == nil {
				acknowledged.Add(1)
			} else if !refused(reply) {
				unknown.Add(1)
			}
		}
	})
	c := follower.dial()
	g.isolateAt(leader, "total.005") // so that it cannot finish first
	c.send("rdrain hits. total.\r\n")
	eventually(t, "the drain has begun", func() bool { return follower.ask("mg total.0000000\r\n") == "HD" })
	leader.kill()
	g.isolate(nil)
	if reply := c.line(); !strings.Contains(reply, "begun, and will finish") {
		t.Errorf("the drain was answered with %q", reply)
	}
	successor := g.leader(leader)
	eventually(t, "it is finished", func() bool { return strings.Contains(successor.logs(), "finished interrupted range changes") })
	stop.Store(true)
	clients.Wait()
	var items, bytes, numbers, sum int64
	_, err := fmt.Sscanf(successor.ask("rcount 1 1 0 !\r\n"), "COUNT %d %d %d %d", &items, &bytes, &numbers, &sum)
	if extra := sum - counters - acknowledged.Load(); err != nil || numbers != 2*counters || extra < 0 || extra > unknown.Load() {
		t.Errorf("%d counters add up to %d, after %d increments and %d unknown (%v)", numbers, sum, acknowledged.Load(), unknown.Load(), err)
	}

	// A touch of a large item reaches the other sites whole.
	follower.dial().do("rtouch 1 1 1 1000 large\r\n", "VALUE large 0 0 60001", "", "END")
	g.start(leader)
	g.expectSameItems()
}

func TestResetSaysWhenItsListingIsLost(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := start(t, dir)
	s.dial().fill("c:", 10, "3")
	reader, writer, err := os.Pipe()
	must(t, errors.Join(err, reader.Close()))
	var stderr strings.Builder
	cmd := command(t, dir, binary, "range", "reset", "--prefix", "c:", "--print", "--server", s.address())
	cmd.Stdout, cmd.Stderr = writer, &stderr
	if err := cmd.Run(); err == nil || !strings.Contains(stderr.String(), "the values that were not printed are lost") {
		t.Errorf("got %v and %q", err, &stderr)
	}
	must(t, writer.Close())
}
