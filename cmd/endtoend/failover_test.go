package endtoend

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

const shortFailovers = 4

var tortureFailovers = flag.Int("torture.failovers", shortFailovers, "how many faults a group goes through: the first four are lost answers, a kill, a partition and a long absence, and there are 13 in all")

func onlyAtLength(t *testing.T) {
	if *tortureFailovers <= shortFailovers {
		t.Skip("make torture runs it")
	}
}

// expectDeposed has the others overwrite an item, which a client of the old leader must then not read.
func expectDeposed(g *sites, old *site, n int, cutOff func()) {
	key := fmt.Sprint("after.", n)
	old.set(key, "old")
	c := old.dial()
	if c.stats("rep")["rep_role"] != "leader" { // a stalled machine can cause an election
		c = nil
	}
	cutOff()
	g.leader(old).set(key, "newer")
	if c != nil {
		c.send("get " + key + "\r\n")
	}
	old.signal(syscall.SIGCONT)
	if c != nil {
		if reply := c.line(); !refused(reply) && reply != "VALUE "+key+" 0 5" {
			g.t.Errorf("%s answered %q after another leader had taken a write", old.name, reply)
		}
	}
}

func (s *site) ready() bool {
	status, _ := s.fetch("/readyz")
	return status == http.StatusOK
}

// writeMegabytes stores the same few keys again and again.
func (s *site) writeMegabytes(n int) {
	for i := range n {
		s.set(fmt.Sprint("large.", i%3), strings.Repeat("v", mib))
	}
}

// keepFull fills the site's disk again and again while it waits. A site that has just been sent a
// checkpoint goes on to delete its old data, which may make room for minutes of small writes.
func (s *site) keepFull(what string, done func() bool) {
	s.t.Helper()
	eventually(s.t, what, func() bool {
		fillDisk(s.t, s.hog)
		return done()
	})
}

// outlastLog writes until a log of 16k has been trimmed past a site that is away.
func outlastLog(leader *site) {
	for range 100 { // and not for a time, which one slow fsync could use up
		leader.set("ballast", strings.Repeat("v", 32<<10))
		time.Sleep(20 * time.Millisecond)
	}
}

func groupFaults(t *testing.T, g *sites, h *history) []func(n int, leader *site) {
	return []func(int, *site){
		func(int, *site) {
			g.answersToLose.Store(20)
			eventually(t, "the leader's answers are lost", func() bool { return g.answersToLose.Load() <= 0 })
		},
		func(_ int, leader *site) {
			leader.kill()
			h.awaitProgress(t)
			g.start(leader)
		},
		func(n int, leader *site) {
			expectDeposed(g, leader, n, func() { g.isolate(leader) })
			if reply := leader.ask("set cut.off 0 0 1\r\nv\r\n"); !refused(reply) {
				t.Errorf("a leader that is cut off answered a write with %q", reply)
			}
			h.awaitProgress(t)
			g.isolate(nil)
		},
		func(n int, leader *site) { // stay away until the log has been trimmed
			away := g.others(leader)[n%2]
			away.kill()
			outlastLog(leader)
			g.start(away)
			eventually(t, away.name+" is sent a checkpoint", func() bool { return strings.Contains(away.logs(), "receiving the leader's data") })
		},
		func(n int, leader *site) {
			expectDeposed(g, leader, n, func() { leader.signal(syscall.SIGSTOP) })
		},
		func(int, *site) {
			for _, s := range g.all {
				s.kill()
			}
			for _, s := range g.all {
				g.start(s)
			}
		},
		func(_ int, leader *site) { g.clusterOK(leader, "transfer") },
		func(_ int, leader *site) {
			leader.stop()
			g.start(leader)
		},
		func(n int, leader *site) { // hang in the middle of large writes
			done := make(chan struct{})
			go func() {
				defer close(done)
				leader.writeMegabytes(10)
			}()
			expectDeposed(g, leader, n, func() { leader.signal(syscall.SIGSTOP) })
			<-done
		},
		func(n int, leader *site) { // a follower's disk fills
			full := g.others(leader)[n%2]
			fillDisk(t, full.hog)
			leader.writeMegabytes(12)
			leader.set("since.full", fmt.Sprint(n))
			full.keepFull("the full site stops serving, and the status says why", func() bool {
				return !full.ready() && refused(full.ask("get since.full\r\n")) &&
					strings.Contains(g.cluster(leader, "status").stdout, full.public+" cannot write: its disk is full")
			})
			for range 2 {
				g.cluster(leader, "transfer", full.public).expectFailure(t, 1, "its disk is full")
			}
			full.kill()
			h.awaitProgress(t)
			must(t, os.Remove(full.hog))
			g.start(full)
		},
		func(_ int, leader *site) { // the leader's disk fills
			leader.keepFull("the leader hands over", func() bool { return leader.replication()["rep_role"] != "leader" })
			g.leader(leader).writeMegabytes(12)
			leader.keepFull("the old leader says what is wrong", func() bool {
				_, body := leader.fetch("/readyz")
				return strings.Contains(body, "full")
			})
			h.awaitProgress(t)
			must(t, os.Remove(leader.hog))
		},
		func(_ int, leader *site) { // a new site takes the address of the leader at once
			leader.kill()
			must(t, os.RemoveAll(leader.name))
			leader.flags = append(leader.flags, "-O", g.others(leader)[0].public)
			g.start(leader)
		},
		func(_ int, leader *site) {
			if status := g.clusterOK(leader, "demote"); status.Leader == leader.public {
				t.Errorf("a site that has no vote leads: %+v", status)
			}
			h.awaitProgress(t)
			g.clusterOK(leader, "promote")
		},
	}
}

func TestGroupLosesNothingInFaults(t *testing.T) {
	t.Parallel()
	testGroupFaults(t, "local")
}

func TestConsistentReadsAreLinearizableOnEverySite(t *testing.T) {
	onlyAtLength(t)
	t.Parallel()
	testGroupFaults(t, "consistent")
}

func testGroupFaults(t *testing.T, reads string) {
	g := newSites(t)
	g.ownDisks = *tortureFailovers > shortFailovers
	g.addThree("--site-log", "16k", "--max-disk", "128m", "--reads", reads, "--metrics-listen", "127.0.0.1:0") // the sizes make segments small
	h := &history{versions: map[string]bool{}, marks: map[string]string{}, consistent: reads == "consistent", pause: time.Millisecond}
	if *tortureFailovers <= shortFailovers {
		h.pause = 4 * time.Millisecond // each fault still meets all six visitors, and takes seconds
	}
	var visitors sync.WaitGroup
	defer visitors.Wait()
	defer h.stop.Store(true)
	for id := range 2 * len(g.all) {
		v := &visitor{history: h, t: t, site: g.all[id/2], id: id}
		visitors.Go(func() { v.run(rand.New(rand.NewPCG(*tortureSeed, uint64(id)))) })
	}
	faults := groupFaults(t, g, h)
	for n := range *tortureFailovers {
		h.awaitProgress(t)
		for _, s := range g.all {
			eventually(t, s.name+" is ready", s.ready)
		}
		t.Log("fault", n, "begins at", time.Now().Format(time.StampMilli))
		faults[n%len(faults)](n, g.leader())
	}
	h.awaitProgress(t)
	h.stop.Store(true)
	visitors.Wait()
	h.check(t, g.leader().dial().items())
	g.expectSameItems()
}

func TestNewLeaderFinishesARangeChange(t *testing.T) {
	onlyAtLength(t)
	t.Parallel()
	const counters = 400_000 // their listing is more than the sockets hold
	g := newSites(t)
	alone := start(t, g.dir, "-H", "site0")
	alone.dial().fill("counter.with.a.long.name.to.fill.the.sockets.", counters, "0")
	alone.stop()
	first := g.add("-M")
	g.add("-O", first.public)
	g.add("-O", first.public)

	// The change stalls part way, because its client reads only the beginning.
	leader := g.leader()
	c := g.others(leader)[0].dial()
	c.send("rincr 1 1 0 1 counter. counter/\r\n")
	if line := c.line(); !strings.HasPrefix(line, "VALUE counter.") {
		t.Fatalf("the change began with %q", line)
	}
	const unfinished = `a range change has begun, and will finish: rincr by 1, from "counter.with`
	if status := g.cluster(g.others(leader)[1], "status").stdout; !strings.Contains(status, unfinished) || leader.dial().stat("range_changes_unfinished") != 1 {
		t.Errorf("the change is missing from the statistics, or from this status: %s", status)
	}
	leader.kill()
	successor := g.leader(leader)
	eventually(t, "the change is finished", func() bool { return strings.Contains(successor.logs(), "finished interrupted range changes") })
	must(t, c.Conn.(*net.TCPConn).CloseWrite())
	if rest, _ := io.ReadAll(c.Reader); !strings.Contains(string(rest), "SERVER_ERROR the range change has begun, and will finish") {
		t.Errorf("its client was last told %q", rest[max(0, len(rest)-100):])
	}
	items := successor.dial().items()
	for key, value := range items {
		if value != "1" || len(items) != counters {
			t.Fatalf("%s is %s, among %d counters", key, value, len(items))
		}
	}
}

func TestGroupGetsOutOfCorners(t *testing.T) {
	onlyAtLength(t)
	big := func(g *sites) *site { // a checkpoint of it is more than the sockets hold
		alone := start(g.t, g.dir, "-H", "site0")
		for i := range 60 {
			alone.dial().fill(fmt.Sprint("k", i), 1, noise(rand.New(rand.NewPCG(uint64(i), 0)), 1<<20))
		}
		alone.stop()
		return g.add("-M", "--site-log", "16k")
	}
	t.Run("the leader hangs while it sends a checkpoint", func(t *testing.T) {
		t.Parallel()
		g := newSites(t)
		first := big(g)
		g.add("-O", first.public, "--site-log", "16k")
		g.add("-O", first.public, "--site-log", "16k")
		leader := g.leader()
		behind := g.others(leader)[0]
		g.isolate(behind)
		behind.kill()
		g.start(behind)
		outlastLog(leader)
		g.isolate(nil)
		for start := time.Now(); !strings.Contains(behind.logs(), "receiving") && time.Since(start) < timeout/2; {
			time.Sleep(time.Millisecond)
		}
		leader.signal(syscall.SIGSTOP)
		g.leader(leader).set("k", "v")
	})
	t.Run("an answer is lost just after a checkpoint", func(t *testing.T) {
		t.Parallel()
		g := newSites(t)
		master := g.add("-M", "--site-log", "256k")
		replica := g.add("-O", master.public, "-S")
		replica.kill()
		outlastLog(master)
		time.Sleep(time.Second) // for the last trim
		// With no large values, a checkpoint has no segments, in which the tail's batches would show.
		master.dial().do("delete ballast\r\ndb_compact\r\n", "DELETED", "OK")
		for i := range 10 {
			master.set(fmt.Sprint("tail", i), "v")
		}
		g.fatalText.Store(new("itail1")) // as a batch has the key, and no table: they share prefixes
		g.start(replica)
		eventually(t, "the answer is lost", func() bool { return g.fatalText.Load() == nil })
		replica.set("last", "v")
		if n := strings.Count(replica.logs(), "receiving the leader's data"); n != 1 {
			t.Errorf("the site was sent %d checkpoints", n)
		}
	})
	t.Run("the leader is stopped while a follower's disk is full", func(t *testing.T) {
		t.Parallel()
		g := newSites(t)
		g.ownDisks = true
		leader := g.addThree().leader()
		full, fit := g.others(leader)[0], g.others(leader)[1]
		fillDisk(t, full.hog)
		leader.stop()
		g.start(leader)
		if strings.Contains(full.logs(), "leading") && !strings.Contains(full.logs(), "handed the leadership over") {
			t.Error("the site whose disk is full leads")
		}
		fit.set("k", "v")
	})
	t.Run("no follower can write", func(t *testing.T) {
		t.Parallel()
		g := newSites(t)
		g.ownDisks = true
		leader := g.addThree("--metrics-listen", "127.0.0.1:0").leader()
		for _, s := range g.others(leader) {
			fillDisk(t, s.hog)
		}
		c := leader.dial()
		c.send(fmt.Sprintf("set k 0 0 %d\r\n%s\r\n", mib, strings.Repeat("v", mib)))
		eventually(t, "the leader is not ready", func() bool { return !leader.ready() })
		must(t, os.Remove(g.others(leader)[0].hog))
		leader.set("k", "v")
	})
	t.Run("a site whose data is ahead of its log takes over", func(t *testing.T) {
		t.Parallel()
		g := newSites(t)
		master := g.add("-M")
		replica := g.add("-O", master.public, "-S")
		replica.stop()
		log := filepath.Join(g.dir, replica.name, "raft")
		must(t, os.CopyFS(log+".old", os.DirFS(log)))
		g.start(replica)
		c := master.dial()
		for range 3000 {
			c.do("set k 0 0 1\r\nv\r\n", "STORED")
		}
		replica.set("last", "v")
		replica.stop()
		master.kill()
		must(t, errors.Join(os.RemoveAll(log), os.Rename(log+".old", log)))
		g.start(replica)
		g.clusterOK(replica, "promote", "--force")
		replica.expectItems(map[string]string{"k": "v", "last": "v"})
	})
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
