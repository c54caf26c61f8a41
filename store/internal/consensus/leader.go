package consensus

import (
	"errors"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// Leading reports whether Raft has made this site the leader, and in which term.
func (g *Group) Leading() (term uint64, ok bool) {
	r := g.run.Load()
	if r == nil {
		return 0, false
	}
	term = r.CurrentTerm()
	return term, r.State() == raft.Leader && r.CurrentTerm() == term && !r.peers.outdated(term) && g.Err() == nil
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
	if latest := r.peers.latestLeader(); latest.term > r.CurrentTerm() {
		return latest.address
	}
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
	if term, _ := g.Leading(); g.InTouch(term) {
		g.heardAt.Store(int64(g.now()))
	}
	g.suspectLeader()
	g.retireLink(g.leader())
	g.judgeLag()
	g.judgeRemoval()
}

func (g *Group) judgeRemoval() {
	id := g.identity.Load()
	removed := id.Joining == "" && (id.Disowned || !g.counts(id.Site))
	if !g.removed.Swap(removed) && removed {
		g.config.Logger.Warn("this site has been removed from its group, and serves no items: to return, it must join with a new directory")
	}
}
