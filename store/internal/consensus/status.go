package consensus

import (
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

const pollEvery = 400 * time.Millisecond

// Status describes a group as its leader last saw it, or as this site does if there is none.
type Status struct {
	Leader string // empty if there is none

	// Index is that of the latest entry committed. With no leader it is the latest that
	// this site has, and Term is that entry's.
	Term, Index uint64

	Sites []Site
}

// Site is a member of a group.
type Site struct {
	Address   string
	Voter     bool
	Connected bool   // to the leader
	Lag       uint64 // committed entries that it lacks
	Condition Condition
}

func (g *Group) ownView() Status {
	r := g.run.Load()
	term, leading := g.Leading()
	status := Status{Leader: hostPort(g.leader()), Term: term, Index: r.CommitIndex()}
	if status.Leader == "" {
		var last raft.Log
		if g.logs.cached.GetLog(r.LastIndex(), &last) == nil {
			status.Term = last.Term
		} else if snapshot := g.logs.snapshot(); snapshot != nil {
			status.Term = snapshot.Term
		}
		status.Index = max(r.LastIndex(), g.machine.index.Load())
	}
	for _, s := range g.servers() {
		site := Site{Address: hostPort(s.Address), Voter: s.Suffrage == raft.Voter}
		switch self := string(s.ID) == g.ID(); {
		case self && g.Removed():
			continue
		case self:
			site.Connected, site.Condition = status.Leader != "", g.Condition()
		case leading:
			f := r.peers.follower(s.ID)
			site.Connected, site.Condition = r.peers.connected(f), r.peers.condition(s.ID)
			site.Lag = max(status.Index-min(status.Index, f.last.index), site.Condition.Lag)
		case status.Leader != "":
			site.Connected = site.Address == status.Leader
		}
		status.Sites = append(status.Sites, site)
	}
	return status
}

// Status describes the group. It does not wait for the network, so on a follower it may be half a second old.
func (g *Group) Status() Status {
	own := g.ownView()
	if view := g.view.Load(); view != nil && own.Leader != g.config.Address && view.Leader == own.Leader && view.Term >= own.Term {
		own = *view
		own.Sites = slices.Clone(own.Sites)
		if i := slices.IndexFunc(own.Sites, func(s Site) bool { return s.Address == g.config.Address }); i >= 0 {
			own.Sites[i].Condition = g.Condition()
			own.Sites[i].Lag = own.Sites[i].Condition.Lag
		}
	}
	return own
}

// Refresh asks the leader for what Status will return. If that fails, it shows what this site knows.
func (g *Group) Refresh() {
	askedAt, leader := g.now(), g.leader()
	status, err := g.sendCommand(leader, command{Verb: report, From: g.ID(), Condition: g.Condition()})
	if err == nil && leader != g.self().Address {
		g.judgeLag(target{entryID{status.Term, status.Index}, askedAt})
	}
}

// keepPolling runs until Close. It hurries for a follower that has a leader to catch up with, and
// tells the leader at once when it has.
func (g *Group) keepPolling() {
	toldCurrent := false
	for last := g.now() - pollEvery; pause(g.life, Tick/2) == nil; {
		_, leading := g.Leading()
		toldCurrent = toldCurrent && g.Current()
		hurry := !leading && !toldCurrent && g.leader() != "" && g.Behind() < g.RequestTimeout()
		if hurry || g.now()-last >= pollEvery {
			last, toldCurrent = g.now(), g.Current()
			g.poll()
		}
	}
}

// poll has a site with no leader greet the others. So it learns if its group has
// been taken over, or has removed it, and one of them that has lost its disk learns
// that the group exists.
func (g *Group) poll() {
	if g.leader() != "" {
		g.setDisowned(false) // the removal was never committed
		g.Refresh()
		return
	}
	for _, theirs := range g.greetAll(g.servers(), pollEvery) {
		if theirs.Group == g.Name() && theirs.Leader != "" { // which may have joined since this site left
			if g.greetAll([]raft.Server{{Address: theirs.Leader}}, pollEvery)[0].Disowns {
				g.setDisowned(true)
			}
			return
		}
	}
}

func (g *Group) setDisowned(disowned bool) {
	if g.identity.Load().Disowned != disowned {
		g.changing.Lock()
		defer g.changing.Unlock()
		_ = g.changeIdentity(func(id *identity) { id.Disowned = disowned }) // the next poll tries again
	}
}

// slowWrite is how long a write to the log may take before the site counts as unable to write.
const slowWrite = 5 * time.Second

// Condition is what a site says of itself. A follower sends it to the leader with each poll,
// and gets those of all the others back.
type Condition struct {
	Known bool // a site of release 0.1.0 says nothing

	// The Machine gives these.
	Trouble string // why it cannot write, if it cannot
	AtCap   bool   // it would refuse writes as the leader
	Digest  Digest // the latest that it has finished
	Hashing uint64 // the index of a Digest that it is working on, or 0

	Archived uint64 // the latest commit that it has sent to an archive, or 0

	Behind  bool   // it is not current
	Lag     uint64 // committed entries that it knows itself to lack
	Applied uint64
}

// stuck reports that the site has stopped following, and will not go on by itself.
func (c Condition) stuck() bool { return c.Trouble != "" && c.Behind }

// Digest is a hash of the Machine's state at one index.
type Digest struct {
	Index   uint64
	Time    int64 // Unix milliseconds, by the leader's clock
	Items   uint64
	Sum     string
	Failure string // why there is no Sum
}

// Condition describes this site. It never waits for the disk, unless to read the log.
func (g *Group) Condition() Condition {
	c := g.machine.Condition()
	c.Known = true
	c.Applied, c.Lag = g.applied().index, g.lacking()
	_, leading := g.Leading()
	c.Behind = !leading && !g.Current()
	since := g.logs.writingSince.Load()
	switch {
	case g.WaitsForRoom():
		c.Trouble = "its disk is full"
	case since != 0 && g.now()-time.Duration(since) > slowWrite && c.Trouble == "":
		c.Trouble = "its disk does not answer"
	}
	return c
}

// WaitsForRoom reports whether a write to the log has lately found the disk full.
func (g *Group) WaitsForRoom() bool { return g.logs.guard.RecentlyFull() }

// reported is a follower's Condition, as the leader keeps it.
type reported struct {
	Condition
	at time.Duration
}

func (t *transport) noteCondition(id raft.ServerID, c Condition) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.conditions[id] = reported{c, t.group.now()}
}

// condition returns what a follower last reported. If it has long been silent, what may have changed is left out.
func (t *transport) condition(id raft.ServerID) Condition {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.conditions[id]
	if t.group.now()-c.at > t.group.RequestTimeout() {
		return Condition{Known: c.Known, Digest: c.Digest, Applied: c.Applied}
	}
	return c.Condition
}
