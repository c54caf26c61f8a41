package consensus

import (
	"context"
	"slices"
	"sync"
	"time"

	"github.com/hashicorp/raft"
)

const surveyEvery = 400 * time.Millisecond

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
		case leading && !self:
			f := r.peers.follower(s.ID)
			site.Connected, site.Lag = r.peers.connected(f), status.Index-min(status.Index, f.index)
		case status.Leader != "":
			site.Connected = self || site.Address == status.Leader
		}
		status.Sites = append(status.Sites, site)
	}
	return status
}

// Status does not wait for the network, so on a follower it may be half a second old.
func (g *Group) Status() Status {
	own := g.ownView()
	if view := g.view.Load(); view != nil && own.Leader != g.config.Address && view.Leader == own.Leader && view.Term == own.Term {
		own = *view
		own.Sites = slices.Clone(own.Sites)
	}
	return own
}

// Refresh asks the leader for what Status will return.
func (g *Group) Refresh() {
	_, _ = g.orderAt(g.leader(), order{Verb: report}) // Status then shows what this site knows
}

// survey has a site with no leader greet the others. So it learns if its group has
// been taken over, or has removed it, and one of them that has lost its disk learns
// that the group exists.
func (g *Group) survey() {
	if g.leader() != "" {
		g.setDisowned(false) // the removal was never committed
		g.Refresh()
		return
	}
	for _, theirs := range g.greetAll(g.servers(), surveyEvery) {
		if theirs.Group == g.Name() && theirs.Leader != "" { // which may have joined since this site left
			if g.greetAll([]raft.Server{{Address: theirs.Leader}}, surveyEvery)[0].Disowns {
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
		_ = g.amend(func(id *identity) { id.Disowned = disowned }) // the next survey tries again
	}
}

// greetAll returns what each site said in time, or an empty hello.
func (g *Group) greetAll(servers []raft.Server, limit time.Duration) []hello {
	ctx, cancel := context.WithTimeout(g.life, limit)
	defer cancel()
	answers := make([]hello, len(servers))
	var greetings sync.WaitGroup
	for i, s := range servers {
		if string(s.ID) != g.ID() {
			greetings.Go(func() { answers[i], _ = g.greetOnce(ctx, s.Address) })
		}
	}
	greetings.Wait()
	return answers
}
