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
		case leading && !self:
			f := r.peers.follower(s.ID)
			site.Connected, site.Condition = r.peers.connected(f), r.peers.condition(s.ID)
			site.Lag = max(status.Index-min(status.Index, f.last.index), site.Condition.Lag)
		case status.Leader != "":
			site.Connected = self || site.Address == status.Leader
		}
		if string(s.ID) == g.ID() {
			site.Condition = g.Condition()
		}
		status.Sites = append(status.Sites, site)
	}
	return status
}

// Status does not wait for the network, so on a follower it may be half a second old.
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
	status, err := g.orderAt(leader, order{Verb: report, From: g.ID(), Condition: g.Condition()})
	if err == nil && leader != g.self().Address {
		g.judgeLag(target{entryID{status.Term, status.Index}, askedAt})
	}
}

// keepSurveying runs until Close. It hurries for a follower that has a leader to catch up with, and
// tells the leader at once when it has.
func (g *Group) keepSurveying() {
	toldCurrent := false
	for last := g.now() - surveyEvery; pause(g.life, Tick/2) == nil; {
		_, leading := g.Leading()
		if toldCurrent = toldCurrent && g.Current(); g.now()-last >= surveyEvery || !leading && !toldCurrent && g.leader() != "" && g.Behind() < g.Patience() {
			last, toldCurrent = g.now(), g.Current()
			g.survey()
		}
	}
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
