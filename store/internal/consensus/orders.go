package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"
)

const orderCall = "order"

// verb is what the leader is asked to do about a site.
type verb string

const (
	report   verb = "report"
	admit    verb = "admit"
	promote  verb = "promote"
	demote   verb = "demote"
	remove   verb = "remove"
	transfer verb = "transfer"
)

type order struct {
	Verb verb
	Site string

	// A report comes with these.
	From      string
	Condition Condition
}

type outcome struct {
	Status  Status
	Refusal string
	Again   bool // whoever leads next should be asked; with a Refusal, that will pass
}

// Remove puts a site out of the group.
func (g *Group) Remove(ctx context.Context, site string) error {
	return g.order(ctx, order{Verb: remove, Site: site})
}

// Promote gives a replica a vote.
func (g *Group) Promote(ctx context.Context, site string) error {
	return g.order(ctx, order{Verb: promote, Site: site})
}

// Demote makes a voter a replica.
func (g *Group) Demote(ctx context.Context, site string) error {
	return g.order(ctx, order{Verb: demote, Site: site})
}

// Transfer makes a site the leader. With none named, it is the fit voter that is furthest along.
func (g *Group) Transfer(ctx context.Context, site string) error {
	return g.order(ctx, order{Verb: transfer, Site: site})
}

func (g *Group) order(ctx context.Context, o order) error {
	if g.Removed() {
		return ErrRemoved
	}
	for start := time.Now(); ; {
		_, err := g.orderAt(g.leader(), o)
		if !errors.Is(err, ErrNotSent) {
			return err
		}
		if time.Since(start) > 2*g.Patience() || g.Silence() > g.Patience() || pause(ctx, Tick) != nil {
			return errors.New("this site has no leader, or lost it during the order, so see the status; " +
				"if a majority is gone for good, see cairn cluster promote --help")
		}
	}
}

func (g *Group) orderAt(leader raft.ServerAddress, o order) (_ Status, err error) {
	var out outcome
	if leader == g.self().Address {
		out = g.obey(o)
	} else if out, err = ask[order, outcome](g, leader, orderCall, o); err != nil {
		return Status{}, err
	}
	switch {
	case out.Again && out.Refusal != "":
		return Status{}, errors.New(out.Refusal)
	case out.Again:
		return Status{}, ErrNotSent
	case out.Refusal != "":
		return Status{}, refusal{errors.New(out.Refusal)}
	}
	g.view.Store(&out.Status)
	return out.Status, nil
}

func (g *Group) obey(o order) outcome {
	err := raft.ErrNotLeader
	if _, leading := g.Leading(); leading {
		err = g.carryOut(o)
	}
	switch {
	case errors.Is(err, raft.ErrNotLeader), errors.Is(err, raft.ErrLeadershipLost),
		errors.Is(err, raft.ErrEnqueueTimeout), errors.Is(err, raft.ErrRaftShutdown):
		return outcome{Again: true}
	case err != nil: // a new site waits while the group is in no state to take it
		return outcome{Refusal: err.Error(), Again: o.Verb == admit && !errors.As(err, new(refusal))}
	}
	return outcome{Status: g.ownView()}
}

func (g *Group) site(address string) (raft.Server, error) {
	for _, s := range g.servers() {
		if hostPort(s.Address) == address {
			return s, nil
		}
	}
	return raft.Server{}, fmt.Errorf("the group has no site %q", address)
}

func (g *Group) carryOut(o order) error {
	switch o.Verb {
	case report:
		if o.From != g.ID() && g.counts(o.From) {
			g.run.Load().peers.noteCondition(raft.ServerID(o.From), o.Condition)
		}
		return nil
	case admit:
		return g.admit(raft.ServerAddress(o.Site))
	case transfer:
		return g.transfer(o.Site)
	case promote, demote, remove:
		s, err := g.site(o.Site)
		switch {
		case err != nil:
			return err
		case o.Verb == remove:
			return g.remove(s)
		case o.Verb == demote:
			return g.demote(s)
		case s.Suffrage == raft.Voter:
			return nil
		case g.run.Load().peers.condition(s.ID).stuck():
			return fmt.Errorf("the site %s cannot write, and a vote that is never cast can stop the group", o.Site)
		case !g.answering()[s.ID]:
			return fmt.Errorf("the site %s is not connected, and a vote that is never cast can stop the group", o.Site)
		}
		g.config.Logger.Info("giving a site a vote", "site", o.Site)
		r := g.run.Load()
		return r.await(r.AddVoter(s.ID, s.Address, 0, Patience))
	}
	return fmt.Errorf("the leader does not know the order %q", o.Verb)
}

// answering returns the sites that answer a heartbeat sent from now on, this one
// included. A site that has only just died still counts as connected for a while.
func (g *Group) answering() map[raft.ServerID]bool {
	peers, servers, asked := g.run.Load().peers, g.servers(), g.now()
	if term, leading := g.Leading(); leading {
		peers.beat(term)
	}
	answered := map[raft.ServerID]bool{raft.ServerID(g.ID()): true}
	for waiting := true; waiting && g.now()-asked < g.config.ElectionTimeout && pause(g.life, Tick/5) == nil; {
		waiting = false
		for _, s := range servers {
			f := peers.follower(s.ID)
			answered[s.ID] = answered[s.ID] || f.askedAt > asked
			waiting = waiting || !answered[s.ID] && peers.connected(f)
		}
	}
	return answered
}

// admit puts a new site in the place of any that had its address.
func (g *Group) admit(address raft.ServerAddress) error {
	id, hostPort := split(address)
	if old, err := g.site(hostPort); err == nil {
		if old.Address == address {
			return nil
		}
		if string(old.ID) == g.ID() {
			return refusal{fmt.Errorf("the leader itself has the address %s", hostPort)}
		}
		if _, err := g.greetOnce(g.life, old.Address); err != nil || g.answering()[old.ID] {
			return raft.ErrEnqueueTimeout // until the old one is seen to be gone
		}
		if err := g.remove(old); err != nil {
			return err
		}
	}
	g.config.Logger.Info("admitting a site", "site", hostPort)
	defer g.Announce()
	r := g.run.Load()
	return r.await(r.AddNonvoter(raft.ServerID(id), address, 0, Patience))
}

func (g *Group) remove(s raft.Server) error {
	if err := g.makeDispensable(s); err != nil {
		return err
	}
	g.config.Logger.Info("removing a site", "site", hostPort(s.Address))
	r := g.run.Load()
	return r.await(r.RemoveServer(s.ID, 0, Patience))
}

func (g *Group) demote(s raft.Server) error {
	if s.Suffrage != raft.Voter {
		return nil
	}
	if err := g.makeDispensable(s); err != nil {
		return err
	}
	g.config.Logger.Info("taking a site's vote away", "site", hostPort(s.Address))
	r := g.run.Load()
	return r.await(r.DemoteVoter(s.ID, 0, Patience))
}

// makeDispensable checks that the group can go on without a site's vote. If that site is this
// one, it hands over, and the next leader must be asked.
func (g *Group) makeDispensable(s raft.Server) error {
	voters, able, answering := 0, 0, g.answering()
	for _, other := range g.voters() {
		if other.ID != s.ID {
			if voters++; answering[other.ID] && !g.run.Load().peers.condition(other.ID).stuck() {
				able++
			}
		}
	}
	if 2*able <= voters {
		return fmt.Errorf("without %s the group would have no majority of voters that are connected and can write", hostPort(s.Address))
	}
	if string(s.ID) != g.ID() {
		return nil
	}
	return cmp.Or(g.transfer(""), raft.ErrNotLeader)
}
