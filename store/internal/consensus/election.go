package consensus

import (
	"encoding/binary"
	"time"

	"github.com/hashicorp/raft"
)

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
	for _, c.HeartbeatTimeout = range []time.Duration{timeout + 1, timeout} {
		c.ElectionTimeout = c.HeartbeatTimeout
		_ = r.ReloadConfig(c) // both are valid
	}
}

func (g *Group) onlyVoter() bool {
	voters := g.voters()
	return len(voters) == 1 && string(voters[0].ID) == g.ID()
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
		if r == nil || r.State() != raft.Candidate || t.backedAt.Load() > int64(start) || t.group.now()-start > t.group.config.ElectionTimeout/2 {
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
					t.backedAt.Store(int64(t.group.now()))
				}
			case *raft.RequestVoteResponse:
				response.Peers = binary.BigEndian.AppendUint64(nil, uint64(t.group.leaseLeft()))
			}
			to <- answer
		case <-t.ctx.Done():
		}
	}()
}
