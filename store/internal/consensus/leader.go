package consensus

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// lease is a time until which no other site takes a write.
//
// If a majority has accepted messages of this term that were sent at t or later,
// any later leader was elected after t. It waits for longer than Lease before it
// writes, so this one may read until t+Lease. That rests only on the sites' clocks
// running at about the same rate.
type lease struct {
	term  uint64
	until time.Duration
}

// Leading reports whether Raft has made this site the leader, and in which term.
func (g *Group) Leading() (term uint64, ok bool) {
	r := g.run.Load()
	if r == nil {
		return 0, false
	}
	term = r.CurrentTerm()
	return term, r.State() == raft.Leader && r.CurrentTerm() == term && g.Err() == nil
}

// OutwaitLeases returns once the lease of any leader before the one elected by then has ended.
func OutwaitLeases(ctx context.Context, elected time.Time) error {
	return pause(ctx, Lease+Lease/10-time.Since(elected))
}

// Holds reports whether this site has the lease of the given term.
func (g *Group) Holds(term uint64) bool {
	now := g.now()
	if l := g.lease.Load(); l != nil && l.term == term && now < l.until {
		return true
	}
	if current, leading := g.Leading(); !leading || current != term {
		return false
	}
	var asked []time.Duration
	for _, s := range g.servers() {
		switch f := g.run.Load().peers.follower(s.ID); {
		case s.Suffrage != raft.Voter:
		case string(s.ID) == g.ID():
			asked = append(asked, now)
		case f.term == term:
			asked = append(asked, f.askedAt)
		default:
			asked = append(asked, -Lease)
		}
	}
	slices.Sort(asked)
	if len(asked) == 0 {
		return false
	}
	until := asked[(len(asked)-1)/2] + Lease
	g.lease.Store(&lease{term, until})
	return now < until
}

func (g *Group) servers() []raft.Server {
	if r := g.run.Load(); r != nil {
		return r.GetConfiguration().Configuration().Servers
	}
	return nil
}

// counts reports whether the site with that ID is a member, as far as this one knows.
func (g *Group) counts(id string) bool {
	return slices.ContainsFunc(g.servers(), func(s raft.Server) bool { return string(s.ID) == id })
}

// leader returns the site that this one follows, which may be itself, or nothing.
func (g *Group) leader() raft.ServerAddress {
	r := g.run.Load()
	if r == nil || r.State() == raft.Shutdown {
		return ""
	}
	address, _ := r.LeaderWithID()
	return address
}

// Leader returns the HOST:PORT of the site that this one follows, or nothing.
func (g *Group) Leader() string { return hostPort(g.leader()) }

// Silence is how long this site has been without a leader.
func (g *Group) Silence() time.Duration { return g.now() - time.Duration(g.heardAt.Load()) }

// ErrRemoved is the refusal of a site that has been put out.
var ErrRemoved = errors.New("this site has been removed from its group")

// Removed reports whether the group has put this site out.
func (g *Group) Removed() bool { return g.removed.Load() }

func (g *Group) watchLeader() {
	leader := g.leader()
	if term, leading := g.Leading(); leading && g.Holds(term) || !leading && leader != "" {
		g.heardAt.Store(int64(g.now()))
	}
	g.retireLink(leader)
	g.judgeRemoval()
}

func (g *Group) judgeRemoval() {
	id := g.identity.Load()
	removed := id.Joining == "" && (id.Disowned || !g.counts(id.Site))
	if !g.removed.Swap(removed) && removed {
		g.config.Logger.Warn("this site has been removed from its group, and serves no items: to return, it must join with a new directory")
	}
}
