package store_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"net"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

// With one voter there are no elections, however the machine stalls.
func TestReplicaAnswersAsTheLeaderDoes(t *testing.T) {
	t.Parallel()
	leader := newSite(t, nil, false)
	replica := newSite(t, leader, true)

	var clients sync.WaitGroup
	for id := range 4 {
		clients.Go(func() {
			for i := range 50 {
				c, want := setChange(fmt.Sprint("own", id), fmt.Sprint(i)), fmt.Sprint(i)
				_, err := replica.Write(&c, new(store.Item)) // with no Wait, as in a pipeline
				if got := replica.Read(string(c.Key)); got != want || err != nil {
					t.Errorf("wrote %s (%v), and read %s", want, err, got)
				}
			}
		})
	}
	clients.Wait()

	for want, c := range map[error]store.Change{
		store.ErrNotStored: {Op: store.OpAdd, Key: []byte("own0")},
		store.ErrNotFound:  {Op: store.OpDelete, Key: []byte("none")},
		store.ErrExists:    {Op: store.OpCAS, Key: []byte("own0"), CAS: 1 << 60},
		store.ErrTooLarge:  {Op: store.OpAppend, Key: []byte("own0"), Value: []byte("xx"), MaxSize: 3},
		store.ErrInvalid:   {Op: store.OpSet},
	} {
		if _, err := replica.Apply(c); !errors.Is(err, want) {
			t.Errorf("%+v gave %v, want %v", c, err, want)
		}
	}

	for _, step := range []struct {
		op   store.Op
		want string
	}{{store.OpAdd, "7"}, {store.OpAdd, ""}, {store.OpAppend, "77"}, {store.OpTouch, "77"}, {store.OpIncr, "77"}, {store.OpReplace, "7"}, {store.OpDelete, ""}} {
		if it, err := replica.Apply(store.Change{Op: step.op, Key: []byte("sent"), Value: []byte("7")}); string(it.Value) != step.want {
			t.Errorf("operation %d gave the value %q (%v), want %q", step.op, it.Value, err, step.want)
		}
	}

	for i, s := range []*site{replica, leader} {
		listed, want := map[string]string{}, fmt.Sprint(50+i)
		result, err := rangeops.Apply(s.Member, rangeops.Request{Limit: 3, Change: store.Change{Op: store.OpIncr, Delta: 1}}, func(key []byte, it *store.Item) bool {
			listed[string(key)] = string(it.Value)
			return true
		})
		if err != nil || result.Changed != 3 || !maps.Equal(listed, map[string]string{"own0": want, "own1": want, "own2": want}) || s.Read("own2") != want {
			t.Errorf("a range change gave %+v, %v and %q, and left %s", result, err, listed, s.Read("own2"))
		}
	}
	storetest.Await(t, "the hot copy is replaced", func() bool { return replica.Read("own2") == "51" })

	// The leader carries a delayed flush out with no request to prompt it.
	_, err := replica.Flush(replica.Now() + store.Second)
	must(t, err)
	if replica.Read("own2") != "51" {
		t.Error("a delayed flush came early")
	}
	replica.Millis.Add(1000)
	storetest.Await(t, "the flush arrives", func() bool { return replica.Read("own2") == storetest.Missing })

	// An expired item is invisible everywhere, and only the leader removes it.
	_, err = replica.Apply(store.Change{Op: store.OpSet, Key: []byte("brief"), Expiry: replica.Now() + store.Second})
	must(t, err)
	replica.Millis.Add(1000)
	for want, s := range []*site{replica, leader} {
		_, err := s.Local().NewSweep().Next()
		if removed := maps.Collect(s.Stats(store.StatsGeneral))["crawler_reclaimed"]; err != nil || removed != fmt.Sprint(want) || s.Read("brief") != storetest.Missing {
			t.Errorf("a sweep removed %s items (%v), want %d", removed, err, want)
		}
	}
}

// writeBehindAProposal needs a DB whose leader has lost its majority, and returns 0
// if Raft has noticed. One batch is proposed, and may yet be made. The one behind it never is.
func writeBehindAProposal(db *store.DB) store.Commit {
	var first store.Commit
	for c := setChange("other", "v"); ; time.Sleep(time.Millisecond) {
		commit, err := db.Write(&c, new(store.Item))
		switch {
		case err != nil:
			return 0
		case string(c.Key) == "k":
			return commit
		case first == 0:
			first = commit
		case commit > first:
			c = setChange("k", "lost")
		}
	}
}

func TestWriteThatIsLostWithItsLeaderIsNeverShown(t *testing.T) {
	t.Parallel()
	first := newSite(t, nil, false)
	second := newSite(t, first, false)
	var before store.Item
	var lost store.Commit
	storetest.Await(t, "a write is taken with no majority", func() bool {
		var err error
		if before, err = first.Apply(setChange("k", "made")); err != nil || first.Transfer(t.Context(), first.Group.Address) != nil {
			return false
		}
		must(t, second.Close())
		defer second.Open()
		lost = writeBehindAProposal(first.Local())
		if lost != 0 && first.Read("k")[0] != '<' {
			t.Error("with no majority, a read was answered")
		}
		return lost != 0
	})
	var after store.Item
	storetest.Await(t, "a write is made", func() bool {
		var err error
		after, err = first.Apply(setChange("later", "v"))
		return err == nil
	})
	if err := first.Wait(lost); !errors.Is(err, store.ErrUnconfirmed) || first.Read("k") != "made" || after.CAS <= before.CAS+2 {
		t.Errorf("the lost write gave %v, its key holds %q, and CAS values went from %d to %d", err, first.Read("k"), before.CAS, after.CAS)
	}
}

func TestEachForwardedWriteGetsItsOwnOutcome(t *testing.T) {
	t.Parallel()
	replica := newSite(t, newSite(t, nil, false), true)
	var clients sync.WaitGroup
	for id := range 30 {
		clients.Go(func() {
			key, want := fmt.Sprint(id), 1000*id
			padding := strings.Repeat(" ", id%3*id<<12) // some fill a bundle
			_, err := replica.Write(new(setChange(key, fmt.Sprint(want, padding))), new(store.Item))
			for i := 0; i < 20 && err == nil; i++ {
				var it store.Item
				_, err = replica.Write(&store.Change{Op: store.OpIncr, Key: []byte(key), Delta: 1}, &it)
				want++
				if string(it.Value) != fmt.Sprint(want) {
					t.Errorf("counter %s is %q, want %d", key, it.Value, want)
				}
				if _, err := replica.Write(&store.Change{Op: store.OpAdd, Key: []byte(key)}, &it); !errors.Is(err, store.ErrNotStored) {
					t.Errorf("adding %s gave %v", key, err)
				}
			}
			if err != nil {
				t.Error(err)
			}
		})
	}
	clients.Wait()
}

// A cache removes the old item when a set is refused, which must come before the next set.
func TestForwardedWriteIsNotMadeBeforeAnEarlierRefusalIsTold(t *testing.T) {
	t.Parallel()
	leader := newSite(t, nil, false)
	replica := newSite(t, leader, true)
	replica.set("k", "v")
	leader.disk.fullDir.Store(&leader.Dir)
	storetest.Await(t, "the leader refuses writes", func() bool { return leader.Local().Usage().Full })
	if err := leader.Health(); err == nil || !strings.Contains(err.Error(), "its disk is full") {
		t.Errorf("its health is %v", err)
	}
	var outcomes []error
	replica.WriteEach([]store.Change{setChange("k", "refused"), {Op: store.OpDelete, Key: []byte("k")}}, func(i int, _ *store.Item, _ store.Commit, err error) {
		outcomes = append(outcomes, err)
		if i == 0 && leader.Read("k") != "v" {
			t.Error("the next write has been made already")
		}
	})
	if len(outcomes) != 2 || !errors.Is(outcomes[0], store.ErrNoSpace) || outcomes[1] != nil {
		t.Errorf("got %v", outcomes)
	}
}

func TestSiteThatWasRemovedWhileAwayLearnsOfIt(t *testing.T) {
	t.Parallel()
	leader := newSite(t, nil, false)
	replica := newSite(t, leader, true)
	_, err := replica.Apply(setChange("k", "old"))
	must(t, errors.Join(err, replica.Close(), leader.Remove(t.Context(), replica.Group.Address)))
	must(t, leader.Close()) // or it would go on trying to tell the replica for a while
	leader.Open()
	replica.Open()
	storetest.Await(t, "it refuses reads", func() bool { return strings.Contains(replica.Read("k"), "has been removed") })
	if replica.Forwards() || !strings.Contains(replica.Health().Error(), "removed") {
		t.Errorf("it forwards writes, or its health is %v", replica.Health())
	}

	must(t, errors.Join(leader.Close(), replica.Close()))
	replica.Open()
	if got := replica.Read("k"); !strings.Contains(got, "has been removed") || len(replica.Status().Sites) != 1 {
		t.Errorf("with nobody to ask, it answers %q, with the status %+v", got, replica.Status())
	}
}

func TestFounderThatLostItsDiskWhileTheOthersWereDownIsNotReady(t *testing.T) {
	t.Parallel()
	founder := newSite(t, nil, false)
	replica := newSite(t, founder, true)
	must(t, replica.Close())
	must(t, founder.Close())
	founder.Dir = t.TempDir()
	founder.Open()
	storetest.Await(t, "it has founded a second group", founder.Ready)
	replica.Open()
	storetest.Await(t, "it is no longer ready, although it leads", func() bool { // a stall can cost it both for a moment
		return founder.Leads() && !founder.Ready() && founder.Leads()
	})
}

func TestLeaderThatHandsOverWaitsForItsSuccessor(t *testing.T) {
	t.Parallel()
	sites := []*site{newSite(t, nil, false), nil}
	sites[1] = newSite(t, sites[0], false)
	for i := range 4 {
		from, successor := sites[i%2], sites[1-i%2].Group.Address
		storetest.Await(t, "a transfer succeeds", func() bool { // a stalled machine can cause an election
			err := from.Transfer(t.Context(), successor)
			if err != nil && strings.Contains(err.Error(), `went to ""`) {
				t.Fatal(err)
			}
			return err == nil
		})
	}
}

// cutOffRunner begins a job, and meets a leader that has lost its lease for a moment.
type cutOffRunner struct{ resumed chan []store.Job }

func (cutOffRunner) Run(_ context.Context, engine store.Ordered, request []byte, _ func([]byte)) error {
	commit, err := engine.Step(func(s store.Step) error { return s.SaveJob(&store.Job{State: request}) })
	if err = errors.Join(err, engine.Wait(commit)); err == nil {
		_, err = engine.Step(func(store.Step) error { return store.ErrNoLeader })
	}
	return err
}

func (r cutOffRunner) Resume(_ context.Context, engine store.Ordered) {
	if jobs := engine.Unfinished(); len(jobs) > 0 {
		r.resumed <- jobs
	}
}

func TestJobThatIsCutOffIsTakenUpWithoutAnElection(t *testing.T) {
	t.Parallel()
	s, runner := newSite(t, nil, false), cutOffRunner{make(chan []store.Job, 10)}
	must(t, s.Close())
	s.Group.Jobs = runner
	s.Open()
	storetest.Await(t, "it leads", s.Ready)
	if err := s.Delegate([]byte("job"), nil); !errors.Is(err, store.ErrUnconfirmed) || !strings.Contains(err.Error(), "begun, and will finish") {
		t.Errorf("the job gave %v", err)
	}
	storetest.Await(t, "it is taken up", func() bool { return len(runner.resumed) > 0 })
	if jobs := <-runner.resumed; len(jobs) != 1 || string(jobs[0].State) != "job" {
		t.Errorf("the jobs are %v", jobs)
	}
	if n := s.stat("range_changes_unfinished"); n != "1" {
		t.Errorf("%s range changes are unfinished", n)
	}
}

func TestFailedSiteDoesNotClaimEntriesThatItPassedOver(t *testing.T) {
	t.Parallel()
	s, cause := newSite(t, nil, false), errors.New("the disk failed")
	storetest.Await(t, "it leads", s.Ready)
	if err := s.SyncAfterFailure(cause); !errors.Is(err, cause) {
		t.Errorf("got %v", err)
	}
}

var writeMember = flag.String("write-member", "", "write a site's directory in the current format to this new `path`")

// openFixtureSite opens a group of one, which dials nobody.
func openFixtureSite(t *testing.T, dir string) *site {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	m, err := store.OpenMember(t.Context(), dir, store.Options{Memory: store.MinMemory},
		store.GroupOptions{Address: "site.invalid:31201", Listener: l, Found: true, Jobs: rangeops.Runner{}})
	must(t, err)
	return &site{Site: &storetest.Site{Member: m, T: t}}
}

// fixtureValue is too large for Pebble to hold.
func fixtureValue(key string) string { return strings.Repeat(key, 200) }

// writeMemberFixture puts the data of an earlier moment beside the latest Raft log.
func writeMemberFixture(t *testing.T, dir string) {
	s, earlier := openFixtureSite(t, dir), t.TempDir()
	write := func(key string) {
		_, err := s.Apply(setChange(key, "v"))
		_, largeErr := s.Apply(setChange(key+".large", fixtureValue(key)))
		must(t, errors.Join(err, largeErr))
	}
	write("applied")
	time.Sleep(time.Second) // for the snapshot that follows a start, which must not be ahead of the data
	checkpoint, remove, err := s.Local().Checkpoint(t.Context())
	must(t, err)
	must(t, os.CopyFS(earlier, os.DirFS(checkpoint)))
	write("logged")
	must(t, errors.Join(remove(), s.Close(), os.RemoveAll(filepath.Join(dir, "ballast"))))
	for _, name := range []string{"pebble", "log"} {
		data := filepath.Join(dir, name)
		must(t, errors.Join(os.RemoveAll(data), os.CopyFS(data, os.DirFS(filepath.Join(earlier, name)))))
	}
}

// Each directory in testdata/members has one item in its data, and one only in Raft's
// log, as after a crash. From format 2 on, each of those has a large one beside it.
func TestEveryMemberFormatOpensWhole(t *testing.T) {
	t.Parallel()
	if *writeMember != "" {
		writeMemberFixture(t, *writeMember)
	}
	fixtures, err := filepath.Glob("testdata/members/*")
	if err != nil || len(fixtures) == 0 {
		t.Fatal("no fixtures", err)
	}
	for _, fixture := range fixtures {
		dir := t.TempDir()
		must(t, os.CopyFS(dir, os.DirFS(fixture)))
		for start := range 2 { // the first may upgrade it
			s := openFixtureSite(t, dir)
			storetest.Await(t, "it leads", s.Ready)
			for _, key := range []string{"applied", "logged"} {
				small, large := s.Read(key), s.Read(key+".large")
				if small != "v" || large != fixtureValue(key) && filepath.Base(fixture) != "1" {
					t.Errorf("at start %d, %s holds %q and %.40q as %s", start, fixture, small, large, key)
				}
			}
			must(t, s.Close())
		}
	}
}
