package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// commandCall keeps the name by which every release knows it.
const commandCall = "order"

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

// command is a request to the leader about a site.
type command struct {
	Verb verb
	Site string

	// A report comes with these.
	From      string
	Condition Condition
}

type outcome struct {
	Status  Status
	Refusal string
	Again   bool // the command should be sent again; any Refusal is only for now
}

// Remove puts a site out of the group.
func (g *Group) Remove(ctx context.Context, site string) error {
	return g.runCommand(ctx, command{Verb: remove, Site: site})
}

// Promote gives a replica a vote.
func (g *Group) Promote(ctx context.Context, site string) error {
	return g.runCommand(ctx, command{Verb: promote, Site: site})
}

// Demote makes a voter a replica.
func (g *Group) Demote(ctx context.Context, site string) error {
	return g.runCommand(ctx, command{Verb: demote, Site: site})
}

// Transfer makes a site the leader. With none named, it is the fit voter that is furthest along.
func (g *Group) Transfer(ctx context.Context, site string) error {
	return g.runCommand(ctx, command{Verb: transfer, Site: site})
}

// runCommand has the leader carry out a command, and waits a while for there to be one.
func (g *Group) runCommand(ctx context.Context, c command) error {
	if g.Removed() {
		return ErrRemoved
	}
	for start := time.Now(); ; {
		_, err := g.sendCommand(g.leader(), c)
		if !errors.Is(err, ErrNotSent) {
			return err
		}
		if time.Since(start) > 2*g.RequestTimeout() || g.Silence() > g.RequestTimeout() || pause(ctx, Tick) != nil {
			return errors.New("this site has no leader, or lost it during the order, so see the status; " +
				"if a majority is gone for good, see cairn cluster promote --help")
		}
	}
}

// sendCommand makes one attempt. The leader may be this site.
func (g *Group) sendCommand(leader raft.ServerAddress, c command) (_ Status, err error) {
	var out outcome
	if leader == g.self().Address {
		out = g.execute(c)
	} else if out, err = ask[command, outcome](g, leader, commandCall, c); err != nil {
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

func (g *Group) execute(c command) outcome {
	err := raft.ErrNotLeader
	if _, leading := g.Leading(); leading {
		err = g.carryOut(c)
	}
	switch {
	case errors.Is(err, raft.ErrNotLeader), errors.Is(err, raft.ErrLeadershipLost),
		errors.Is(err, raft.ErrEnqueueTimeout), errors.Is(err, raft.ErrRaftShutdown):
		return outcome{Again: true}
	case err != nil: // a new site waits while the group is in no state to take it
		return outcome{Refusal: err.Error(), Again: c.Verb == admit && !errors.As(err, new(refusal))}
	}
	return outcome{Status: g.ownView()}
}

func (g *Group) carryOut(c command) error {
	switch c.Verb {
	case report:
		if c.From != g.ID() && g.counts(c.From) {
			g.run.Load().peers.noteCondition(raft.ServerID(c.From), c.Condition)
		}
		return nil
	case admit:
		return g.admit(raft.ServerAddress(c.Site))
	case transfer:
		return g.transfer(c.Site)
	case promote, demote, remove:
		switch s, err := g.site(c.Site); {
		case err != nil:
			return err
		case c.Verb == promote:
			return g.promote(s)
		case c.Verb == demote:
			return g.demote(s)
		default:
			return g.remove(s)
		}
	}
	return fmt.Errorf("the leader does not know the order %q", c.Verb)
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
	return r.await(r.AddNonvoter(raft.ServerID(id), address, 0, MinRequestTimeout))
}

func (g *Group) remove(s raft.Server) error {
	if err := g.makeDispensable(s); err != nil {
		return err
	}
	g.config.Logger.Info("removing a site", "site", hostPort(s.Address))
	r := g.run.Load()
	return r.await(r.RemoveServer(s.ID, 0, MinRequestTimeout))
}

func (g *Group) promote(s raft.Server) error {
	r, site := g.run.Load(), hostPort(s.Address)
	switch {
	case s.Suffrage == raft.Voter:
		return nil
	case r.peers.condition(s.ID).stuck():
		return fmt.Errorf("the site %s cannot write, and a vote that is never cast can stop the group", site)
	case !g.answering()[s.ID]:
		return fmt.Errorf("the site %s is not connected, and a vote that is never cast can stop the group", site)
	}
	g.config.Logger.Info("giving a site a vote", "site", site)
	return r.await(r.AddVoter(s.ID, s.Address, 0, MinRequestTimeout))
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
	return r.await(r.DemoteVoter(s.ID, 0, MinRequestTimeout))
}

// makeDispensable checks that the group can go on without a site's vote. If that site is this
// one, it hands over, and the next leader must be asked.
func (g *Group) makeDispensable(s raft.Server) error {
	answering := g.answering()
	others := slices.DeleteFunc(g.voters(), func(other raft.Server) bool { return other.ID == s.ID })
	able := 0
	for _, other := range others {
		if answering[other.ID] && !g.run.Load().peers.condition(other.ID).stuck() {
			able++
		}
	}
	if 2*able <= len(others) {
		return fmt.Errorf("without %s the group would have no majority of voters that are connected and can write", hostPort(s.Address))
	}
	if string(s.ID) != g.ID() {
		return nil
	}
	return cmp.Or(g.transfer(""), raft.ErrNotLeader)
}
