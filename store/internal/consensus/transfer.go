package consensus

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/hashicorp/raft"
)

// HandOver has another site lead, if this one does and another is fit to.
func (g *Group) HandOver() {
	if _, leading := g.Leading(); !leading {
		return
	}
	if err := g.transfer(""); err == nil {
		time.Sleep(4 * Tick) // for the calls that were on their way here
	}
}

// handOverInTrouble has another site lead if this one does, and cannot write.
func (g *Group) handOverInTrouble() {
	if _, leading := g.Leading(); !leading {
		return
	}
	trouble := g.Condition().Trouble
	if trouble == "" || g.onlyVoter() {
		return
	}
	if err := g.transfer(""); err != nil {
		g.warnings.log(g.config.Logger, "this site cannot write, and cannot hand the leadership over", "cause", trouble, "reason", err.Error())
	} else {
		g.config.Logger.Warn("handed the leadership over, because this site cannot write", "cause", trouble)
	}
}

// transfer hands over to the named site, or else to the first that takes it, beginning with the
// one that is furthest along.
func (g *Group) transfer(to string) error {
	if to == g.config.Address {
		return nil
	}
	named, err := g.site(to)
	if to != "" && err != nil {
		return err
	}
	if to != "" && named.Suffrage != raft.Voter {
		return fmt.Errorf("the site %s is a replica, and only one that has a vote can take over", to)
	}
	g.transferring.Lock()
	defer g.transferring.Unlock()
	peers := g.run.Load().peers
	answering := g.answering()
	successors := slices.DeleteFunc(g.voters(), func(s raft.Server) bool {
		return string(s.ID) == g.ID() || !answering[s.ID] || to != "" && hostPort(s.Address) != to
	})
	if len(successors) == 0 && to != "" {
		return fmt.Errorf("the site %s cannot take over: %s", to, cmp.Or(peers.condition(named.ID).Trouble, "it is not connected"))
	}
	if len(successors) == 0 {
		return errors.New("no other site that has a vote is connected, so none can take over")
	}
	slices.SortFunc(successors, func(a, b raft.Server) int {
		return cmp.Compare(peers.follower(b.ID).last.index, peers.follower(a.ID).last.index)
	})
	var reasons []string
	for _, s := range successors {
		term, leading := g.Leading()
		if !leading {
			return raft.ErrNotLeader
		}
		err := g.transferTo(s, term)
		if err == nil {
			return nil
		}
		reasons = append(reasons, fmt.Sprintf("the site %s cannot take over: %v", hostPort(s.Address), err))
	}
	return errors.New(strings.Join(reasons, "; "))
}

var errBehind = errors.New("it is behind")

// transferTo holds writes up only once the successor has shown that it keeps up.
func (g *Group) transferTo(s raft.Server, term uint64) error {
	r, own := g.run.Load(), g.Condition()
	caughtUp := func() bool {
		last := r.LastIndex()
		return g.within(g.config.ElectionTimeout, func() bool { return r.peers.follower(s.ID).last.index >= last })
	}
	switch theirs := r.peers.condition(s.ID); {
	case theirs.Trouble != "":
		return errors.New(theirs.Trouble)
	case theirs.AtCap && !own.AtCap:
		return errors.New("its data has reached its max-disk")
	case !caughtUp():
		return errBehind
	}
	elect := func() error {
		if !caughtUp() {
			return errBehind
		}
		if err := r.peers.timeoutNow(s); err != nil {
			return err
		}
		if !g.within(2*g.config.ElectionTimeout, func() bool { return !g.leadsIn(term) }) {
			return errors.New("it did not start an election")
		}
		return nil
	}
	if own.Trouble != "" { // its writers may never finish
		return elect()
	}
	return g.machine.HandOver(elect)
}

// within reports whether done has become true in time.
func (g *Group) within(limit time.Duration, done func() bool) bool {
	for start := g.now(); !done(); {
		if g.now()-start > limit || pause(g.life, Tick/25) != nil {
			return false
		}
	}
	return true
}

// timeoutNow has a site start an election. It gives up early, since writes wait meanwhile.
func (t *transport) timeoutNow(s raft.Server) error {
	done := make(chan error, 1)
	go func() {
		done <- t.TimeoutNow(s.ID, s.Address, &raft.TimeoutNowRequest{RPCHeader: t.group.header()}, new(raft.TimeoutNowResponse))
	}()
	select {
	case err := <-done:
		return err
	case <-time.After(t.group.config.ElectionTimeout):
		return errAway
	}
}

// unfitToLead returns why this site refuses to take over from the given one. The leader's news of
// it may be out of date.
func (g *Group) unfitToLead(r *run, leader []byte) error {
	if !r.follows(leader) {
		return errors.New("it follows another leader")
	}
	if trouble := g.Condition().Trouble; trouble != "" {
		return errors.New(trouble)
	}
	if !g.within(g.config.ElectionTimeout/2, g.Current) {
		return errBehind
	}
	return nil
}
