package consensus

import (
	"errors"
	"time"

	"github.com/hashicorp/raft"
)

// termLeader is a site that has shown itself to be the leader of a term.
type termLeader struct {
	term    uint64
	address raft.ServerAddress
}

// SetHeartbeatHandler leaves Raft's handler unused, since that is not safe beside its main thread.
func (t *transport) SetHeartbeatHandler(func(raft.RPC)) {}

// heartbeat answers at once if the heartbeat changes nothing, so that it does not wait behind a
// write to the disk. Raft's main thread gets a copy, to restart its timer, and gets all the others.
func (t *transport) heartbeat(message raft.RPC) {
	request := message.Command.(*raft.AppendEntriesRequest)
	t.noteLeader(request)
	r := t.run.Load()
	if r == nil || !r.follows(request.ID) || r.CurrentTerm() != request.Term {
		message.RespChan <- t.askRaft(request)
		return
	}
	message.Respond(&raft.AppendEntriesResponse{RPCHeader: t.group.header(), Term: request.Term, Success: true}, nil)
	select {
	case t.beats <- raft.RPC{Command: request, RespChan: make(chan raft.RPCResponse, 1)}:
	default: // one is waiting already
	}
}

// askRaft gives up in time for the leader to send more heartbeats, by which this site knows that it has one.
func (t *transport) askRaft(request *raft.AppendEntriesRequest) raft.RPCResponse {
	answer, expired := make(chan raft.RPCResponse, 1), time.After(t.group.config.ElectionTimeout)
	for messages := t.messages; ; {
		select {
		case messages <- raft.RPC{Command: request, RespChan: answer}:
			messages = nil
		case response := <-answer:
			return response
		case <-expired:
			return raft.RPCResponse{Response: new(raft.AppendEntriesResponse), Error: errors.New("the site is waiting for its disk")}
		}
	}
}

// sendHeartbeat sends nothing once this site is deposed. Raft goes on until it has saved the new term, for which a
// full disk may never have room, and a site that hears from a leader votes for no other.
func (t *transport) sendHeartbeat(to raft.Server, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if r := t.run.Load(); t.outdated(args.Term) || r != nil && r.State() != raft.Leader {
		return errDeposed
	}
	err := t.send(to, args, resp)
	if err == nil {
		t.noteRoundTrip(to)
	}
	return err
}

// noteRoundTrip follows a heartbeat, and warns of a link that is too slow for the election timeout.
func (t *transport) noteRoundTrip(to raft.Server) {
	const inARow = 3
	g := t.group
	t.mu.Lock()
	defer t.mu.Unlock()
	f := t.followers[to.ID]
	took := g.now() - f.askedAt
	if took < g.config.ElectionTimeout/4 || f.term == 0 {
		delete(t.slowBeats, to.ID)
		return
	}
	t.slowBeats[to.ID]++
	if t.slowBeats[to.ID] >= inARow {
		g.warnings.log(g.config.Logger, "a site is slow to answer: if that is the network, raise --election-timeout on every site to ten times the round trip",
			"site", hostPort(to.Address), "round_trip", took.Round(time.Millisecond).String())
	}
}

// noteLeader must be called before a request from a leader is accepted, as the lease requires.
func (t *transport) noteLeader(request *raft.AppendEntriesRequest) {
	t.group.grantLease()
	if r := t.run.Load(); r != nil && request.Term < r.CurrentTerm() {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if request.Term >= t.latest.term {
		t.latest = termLeader{request.Term, raft.ServerAddress(request.Addr)}
		t.group.heardAt.Store(int64(t.group.now()))
	}
}

// latestLeader may know more than Raft, whose main thread may be waiting for the disk.
func (t *transport) latestLeader() termLeader {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.latest
}

func (g *Group) header() raft.RPCHeader {
	self := g.self()
	return raft.RPCHeader{ProtocolVersion: raft.ProtocolVersionMax, ID: []byte(self.ID), Addr: []byte(self.Address)}
}

// lane is one kind of this package's own messages to one follower. One is on its way at a time.
type lane struct {
	follower raft.ServerID
	commits  bool // otherwise it is for heartbeats
}

// repeat runs send in the background. If that is running already, it runs once more afterwards.
func (t *transport) repeat(l lane, send func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	_, running := t.lanes[l]
	t.lanes[l] = send
	if running {
		return
	}
	go func() {
		for next := t.nextIn(l); next != nil; next = t.nextIn(l) {
			next()
		}
	}()
}

func (t *transport) nextIn(l lane) func() {
	t.mu.Lock()
	defer t.mu.Unlock()
	next := t.lanes[l]
	t.lanes[l] = nil
	if next == nil {
		delete(t.lanes, l)
	}
	return next
}

// beat sends the connected voters a heartbeat now, in a term that this site has won.
func (t *transport) beat(term uint64) {
	for _, s := range t.group.servers() {
		if s.Suffrage == raft.Voter && t.connected(t.follower(s.ID)) {
			t.repeat(lane{follower: s.ID}, func() { t.sendEmpty(s, raft.AppendEntriesRequest{Term: term}) })
		}
	}
}

// Announce has followers hear at once of what is committed. Raft would tell them only with
// the next entry, or after commitNews.
func (g *Group) Announce() {
	r := g.run.Load()
	r.peers.announced.Store(r.CommitIndex())
	for _, s := range g.servers() {
		r.peers.tellCommit(s)
	}
}

// tellCommit sends the commit index to a follower that has announced entries, and does not know that they are committed.
func (t *transport) tellCommit(s raft.Server) {
	due := func(f follower) bool { return min(f.last.index, t.announced.Load()) > f.commit && t.connected(f) }
	if !due(t.follower(s.ID)) {
		return
	}
	t.repeat(lane{s.ID, true}, func() {
		if f := t.follower(s.ID); due(f) {
			t.sendEmpty(s, raft.AppendEntriesRequest{
				Term: f.term, PrevLogEntry: f.last.index, PrevLogTerm: f.last.term, LeaderCommitIndex: t.run.Load().CommitIndex(),
			})
		}
	})
}

func (t *transport) sendEmpty(s raft.Server, request raft.AppendEntriesRequest) {
	request.RPCHeader = t.group.header()
	request.Leader = request.Addr                            //nolint:staticcheck // Raft's own requests have both
	_ = t.send(s, &request, new(raft.AppendEntriesResponse)) // Raft's own messages will do in its place
}
