package consensus

import (
	"encoding/binary"
	"errors"
	"fmt"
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

// leadsIn reports whether this site is the leader of the given term.
func (g *Group) leadsIn(term uint64) bool {
	current, leading := g.Leading()
	return leading && current == term
}

func (g *Group) servers() []raft.Server {
	if r := g.run.Load(); r != nil {
		return r.GetConfiguration().Configuration().Servers
	}
	return nil
}

func (g *Group) voters() []raft.Server {
	return slices.DeleteFunc(slices.Clone(g.servers()), func(s raft.Server) bool { return s.Suffrage != raft.Voter })
}

func (g *Group) onlyVoter() bool {
	voters := g.voters()
	return len(voters) == 1 && string(voters[0].ID) == g.ID()
}

func (g *Group) site(address string) (raft.Server, error) {
	for _, s := range g.servers() {
		if hostPort(s.Address) == address {
			return s, nil
		}
	}
	return raft.Server{}, fmt.Errorf("the group has no site %q", address)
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
	term, _ := g.Leading()
	if g.InTouch(term) {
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
	wasRemoved := g.removed.Swap(removed)
	if removed && !wasRemoved {
		g.config.Logger.Warn("this site has been removed from its group, and serves no items: to return, it must join with a new directory")
	}
}

// Raft alone takes two or three election timeouts to replace a leader. It looks at a follower's
// timer only at random times, and a candidate that asks too early waits for a whole timeout more.

const preVoteRetry = 10 * time.Millisecond

// suspectLeader has Raft look at its timer now, if that has run out. A site that is the only voter
// has nobody to wait for.
func (g *Group) suspectLeader() {
	r, timeout := g.run.Load(), g.config.ElectionTimeout
	if r.State() != raft.Follower || time.Since(r.LastContact()) < timeout || g.Silence() < timeout && !g.onlyVoter() {
		return
	}
	// Lowering the timeout is the only way to make it look.
	c := r.ReloadableConfig()
	for _, d := range []time.Duration{timeout + 1, timeout} {
		c.HeartbeatTimeout, c.ElectionTimeout = d, d
		_ = r.ReloadConfig(c) // both are valid
	}
}

// RequestPreVote asks again for a while after a refusal, since the other site may be just about to
// give its leader up too. It stops once this site has backed another, so that they do not split the vote.
func (t *transport) RequestPreVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestPreVoteRequest, resp *raft.RequestPreVoteResponse) error {
	for start := t.group.now(); ; {
		err := t.pastDeadConnections(func() error { return t.NetworkTransport.RequestPreVote(id, target, args, resp) })
		if err != nil || resp.Granted || resp.Term > args.Term || pause(t.ctx, preVoteRetry) != nil {
			return err
		}
		r := t.run.Load()
		if r == nil || r.State() != raft.Candidate || t.preVotedAt.Load() > int64(start) || t.group.now()-start > t.group.config.ElectionTimeout/2 {
			return nil
		}
	}
}

// RequestVote notes how long the voter thinks that an earlier leader's lease may last.
func (t *transport) RequestVote(id raft.ServerID, target raft.ServerAddress, args *raft.RequestVoteRequest, resp *raft.RequestVoteResponse) error {
	err := t.pastDeadConnections(func() error { return t.NetworkTransport.RequestVote(id, target, args, resp) })
	if err == nil && resp.Granted {
		left := leaseWithDrift // release 0.1.0 does not say
		if len(resp.Peers) == 8 {
			left = min(left, time.Duration(binary.BigEndian.Uint64(resp.Peers)))
		}
		raise(&t.group.othersLeaseEnd, int64(t.group.now()+left))
	}
	return err
}

// pastDeadConnections repeats a request that fails at once. The idle connections to a site that has restarted
// are all dead, and each would otherwise cost an election.
func (t *transport) pastDeadConnections(request func() error) error {
	for start, try := t.group.now(), 0; ; try++ {
		if err := request(); err == nil || try == maxPool || t.group.now()-start > t.group.config.ElectionTimeout/2 {
			return err
		}
	}
}

// watchVote passes Raft's answer to a request for a vote or a pre-vote on.
func (t *transport) watchVote(message *raft.RPC) {
	from, to := make(chan raft.RPCResponse, 1), message.RespChan
	message.RespChan = from
	go func() {
		select {
		case answer := <-from:
			switch response := answer.Response.(type) {
			case *raft.RequestPreVoteResponse:
				if response.Granted {
					t.preVotedAt.Store(int64(t.group.now()))
				}
			case *raft.RequestVoteResponse:
				response.Peers = binary.BigEndian.AppendUint64(nil, uint64(t.group.leaseLeft()))
			}
			to <- answer
		case <-t.ctx.Done():
		}
	}()
}
