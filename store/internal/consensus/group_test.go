package consensus

import (
	"errors"
	"net"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/raft"
)

func TestHeartbeatDoesNotChangeTheTermWhileTheLeaderStoresAnEntry(t *testing.T) {
	t.Parallel()
	sites := startSites(t, 2)
	leader, other, term := sites[0], sites[1], sites[0].term()
	must(t, leader.Demote(t.Context(), other.config.Address)) // a lone voter syncs on Raft's main thread
	open := leader.disk.shut(t)
	proposed := leader.propose()
	await(t, "the entry is being stored", func() bool { return leader.disk.waiting.Load() > 0 })
	answered := make(chan error, 1)
	go func() {
		_, err := other.heartbeat(leader, term+1)
		answered <- err
	}()
	await(t, "the site knows that it is deposed", func() bool { return !leader.leads() })
	select {
	case err := <-answered:
		t.Fatal("the heartbeat was handled beside the main thread:", err)
	case <-time.After(4 * Tick):
	}
	if leader.term() != term || leader.Leader() != other.config.Address {
		t.Errorf("the term went from %d to %d, and the leader is %q", term, leader.term(), leader.Leader())
	}
	beat, to := raft.AppendEntriesRequest{RPCHeader: leader.header(), Term: term}, other.self()
	if err := leader.run.Load().peers.AppendEntries(to.ID, to.Address, &beat, new(raft.AppendEntriesResponse)); !errors.Is(err, errDeposed) {
		t.Errorf("a heartbeat of the deposed leader gave %v", err)
	}
	open()
	if err := <-proposed; !errors.Is(err, raft.ErrLeadershipLost) {
		must(t, err)
	}
	must(t, <-answered)
}

func TestFollowerAnswersHeartbeatsWhileItWaitsForItsDisk(t *testing.T) {
	t.Parallel()
	sites := startSites(t, 2)
	leader, follower := sites[0], sites[1]
	open := follower.disk.shut(t)
	proposed := leader.propose()
	await(t, "the follower is storing the entry", func() bool { return follower.disk.waiting.Load() > 0 })
	if !leader.Confirm(leader.term()) {
		t.Error("the leader could not confirm itself")
	}
	open()
	must(t, <-proposed)
}

func TestEntryIsNotCommittedBeforeTheLeaderHasSyncedIt(t *testing.T) {
	t.Parallel()
	sites := startSites(t, 2)
	leader, follower := sites[0], sites[1]
	open, before := leader.disk.shut(t), leader.run.Load().LastIndex()
	proposed := leader.propose()
	await(t, "the follower has the entry", func() bool { return leader.run.Load().peers.follower(follower.self().ID).last.index > before })
	select {
	case err := <-proposed:
		t.Fatal("it was committed with one durable copy:", err)
	case <-time.After(4 * Tick):
	}
	open()
	must(t, <-proposed)
}

func TestSuccessorOutwaitsTheLease(t *testing.T) {
	t.Parallel()
	sites := startSites(t, 3)
	old, successor, term := sites[0], sites[1], sites[0].term()
	await(t, "the leader has a lease", func() bool { return old.Confirm(term) && old.Holds(term) })
	must(t, old.Transfer(t.Context(), successor.config.Address))
	await(t, "the successor leads", successor.leads)
	must(t, successor.OutwaitLeases(t.Context()))
	if old.Holds(term) || old.Confirm(term) {
		t.Error("the old leader may still read")
	}
}

func TestLeaderNeverHandsOverToASiteThatIsUnfit(t *testing.T) {
	t.Parallel()
	sites := startSites(t, 3)
	leader, unfit, fit := sites[0], sites[1], sites[2]
	term := leader.term()
	expectRefusal := func(want string) {
		t.Helper()
		for range 2 {
			if err := leader.Transfer(t.Context(), unfit.config.Address); err == nil || !strings.Contains(err.Error(), want) {
				t.Fatalf("got %v, want %q", err, want)
			}
		}
		must(t, <-leader.propose())
		if leader.term() != term {
			t.Fatal("there was an election")
		}
	}
	unfit.state.trouble.Store(new("its disk is full")) // of which the leader has not heard yet
	expectRefusal("its disk is full")

	// A leader that cannot write hands over by itself, even with a write that never ends.
	leader.disk.shut(t)
	leader.propose()
	leader.state.trouble.Store(new("its disk is full"))
	await(t, "the fit site leads", fit.leads)
	await(t, "the old leader knows", func() bool { return leader.Leader() == fit.config.Address })
}

func TestRequestForAVoteReachesASiteThatHasRestarted(t *testing.T) {
	t.Parallel()
	sites := startSites(t, 3)
	peers, voter := sites[1].run.Load().peers, sites[2]
	to, request := voter.self(), raft.RequestVoteRequest{RPCHeader: sites[1].header()} // of a term that is over
	must(t, peers.RequestVote(to.ID, to.Address, &request, new(raft.RequestVoteResponse)))
	voter.stop()
	config := voter.config
	var err error
	config.Listener, err = net.Listen("tcp", config.Address)
	must(t, err)
	restarted, err := Open(config, voter.state)
	must(t, err)
	defer func() { must(t, restarted.Close()) }()
	must(t, restarted.Start(t.Context()))
	must(t, peers.RequestVote(to.ID, to.Address, &request, new(raft.RequestVoteResponse)))
}

func TestOnlyTheLeaderCanCallAnElection(t *testing.T) {
	t.Parallel()
	sites := startSites(t, 3)
	for _, to := range sites[:2] {
		if err := sites[2].run.Load().peers.timeoutNow(to.self()); err == nil || !strings.Contains(err.Error(), "another leader") {
			t.Errorf("got %v", err)
		}
	}
}

func TestLateMessagesChangeNothing(t *testing.T) {
	t.Parallel()
	sites := startSites(t, 2)
	leader, follower := sites[0], sites[1]
	peers, self := leader.run.Load().peers, follower.self()
	alone := raft.EncodeConfiguration(raft.Configuration{Servers: []raft.Server{leader.self()}})
	request := raft.InstallSnapshotRequest{
		RPCHeader: leader.header(), SnapshotVersion: 1, Term: leader.term(), LastLogIndex: 1, LastLogTerm: 1, Configuration: alone, Size: 4,
	}
	var response raft.InstallSnapshotResponse
	must(t, peers.NetworkTransport.InstallSnapshot(self.ID, self.Address, &request, &response, strings.NewReader("late")))
	if !response.Success || len(follower.voters()) != 2 {
		t.Errorf("an old snapshot gave %+v, and left %d voters", response, len(follower.voters()))
	}
	if err := peers.send(self, &raft.AppendEntriesRequest{Term: leader.term() - 1}, nil); !errors.Is(err, errDeposed) {
		t.Errorf("a request of an earlier term gave %v", err)
	}
}

func TestCatchUpWaitsForWhatIsCommitted(t *testing.T) {
	t.Parallel()
	sites := startSites(t, 3)
	leader, follower := sites[0], sites[1]
	open := follower.state.applying.shut(t)
	must(t, <-leader.propose())
	caughtUp := make(chan error, 1)
	go func() { caughtUp <- follower.CatchUp() }()
	select {
	case err := <-caughtUp:
		t.Fatal("it returned early:", err)
	case <-time.After(4 * Tick):
	}
	open()
	must(t, <-caughtUp)

	// Release 0.1.0 writes barriers, which the Machine is not shown.
	must(t, leader.run.Load().Barrier(0).Error())
	must(t, follower.CatchUp())
}

func TestFollowerIsCurrentOnlyWhileItKeepsUp(t *testing.T) {
	t.Parallel()
	g := loneGroup(t)
	var err error
	g.logs, err = createLogs(g)
	must(t, err)
	defer func() { must(t, g.logs.close()) }()
	g.openedAt, g.config.OnCurrent = time.Now(), func() {}
	g.run.Store(&run{Raft: new(raft.Raft)})
	for _, step := range []struct {
		name            string
		seconds         time.Duration // that pass first
		leader, applied entryID       // the first is zero if there is no news
		want            bool
	}{
		{"it has started", 0, entryID{}, entryID{1, 5}, false},
		{"the leader does not know what is committed", 0, entryID{2, 0}, entryID{1, 5}, false},
		{"it lacks an entry", 0, entryID{2, 7}, entryID{1, 5}, false},
		{"it has caught up", 1, entryID{}, entryID{2, 7}, true},
		{"it is cut off", 60, entryID{}, entryID{2, 7}, true},
		{"it hears that it has missed something", 0, entryID{2, 9}, entryID{2, 7}, false},
		{"it has that too", 0, entryID{}, entryID{2, 9}, true},
		{"it is a little behind", 1, entryID{2, 10}, entryID{2, 9}, true},
		{"it has stopped applying", 3, entryID{2, 11}, entryID{2, 9}, false},
		{"it has only old entries", 3, entryID{2, 12}, entryID{2, 11}, false},
		{"it is cut off while it is behind", 60, entryID{}, entryID{2, 11}, false},
		{"it has caught up again", 0, entryID{3, 14}, entryID{3, 14}, true},
	} {
		g.openedAt = g.openedAt.Add(-step.seconds * time.Second)
		g.machine.last.Store(&step.applied)
		if step.leader.term != 0 {
			g.judgeLag(target{step.leader, g.now()})
		}
		g.judgeLag()
		if g.Current() != step.want {
			t.Errorf("when %s, current is %v", step.name, g.Current())
		}
	}
}

func TestVoteIsSavedInOneStep(t *testing.T) {
	t.Parallel()
	g := loneGroup(t)
	l, err := createLogs(g)
	must(t, err)
	term, candidate := []byte(voteTermKey), []byte(voteCandidateKey)
	must(t, errors.Join(l.SetUint64(term, 4), l.Set(candidate, []byte("old")), l.SetUint64(term, 5), l.close()))
	l, err = openLogs(g)
	must(t, err)
	gotTerm, _ := l.GetUint64(term) // neither can fail
	gotCandidate, _ := l.Get(candidate)
	must(t, l.close())
	if gotTerm != 4 || string(gotCandidate) != "old" {
		t.Errorf("after a crash in the middle of a vote, the vote of term %d went to %q", gotTerm, gotCandidate)
	}
}

func TestRaftSavesItsVoteUnderTheExpectedNames(t *testing.T) {
	t.Parallel()
	s := startSites(t, 1)[0]
	if term, _ := s.logs.GetUint64([]byte(voteTermKey)); term != s.term() || string(s.Recall(voteCandidateKey)) != string(s.self().Address) {
		t.Errorf("the stable store holds %q", s.logs.state.Load().Stable)
	}
}

func TestSuccessorAtAnAddressWaitsUntilTheGroupCanTakeIt(t *testing.T) {
	t.Parallel()
	sites := startSites(t, 3)
	leader, full, lost := sites[0], sites[1], sites[2]
	open := full.state.applying.shut(t)
	full.state.trouble.Store(new("its disk is full"))
	must(t, <-leader.propose())
	lost.stop()

	// Left alone, the two would be noticed only after two election timeouts.
	peers := leader.run.Load().peers
	await(t, "the leader knows", func() bool {
		full.lag.current.Store(false)
		return peers.condition(full.self().ID).stuck()
	})
	peers.mu.Lock()
	delete(peers.followers, lost.self().ID)
	peers.mu.Unlock()

	successor, joined := openSite(t, lost.config.Address, leader.config.Address), make(chan error, 1)
	go func() { joined <- successor.Start(t.Context()) }()
	await(t, "the new site says why it waits", func() bool {
		return len(joined) > 0 || strings.Contains(successor.log.String(), "would have no majority")
	})
	full.state.trouble.Store(nil)
	open()
	must(t, <-joined)
}
