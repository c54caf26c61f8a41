package consensus

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// maxPool is the idle connections to one site: for Raft's entries and heartbeats, and the two lanes.
const maxPool = 4

// transport is Raft's own, and notes how each follower answers, which Raft does not tell.
type transport struct {
	*raft.NetworkTransport
	group    *Group
	run      atomic.Pointer[run] // nil until Raft has started
	ctx      context.Context
	conns    chan *peerConn
	messages chan raft.RPC
	beats    chan raft.RPC // heartbeats that have been answered

	answers    signal        // of followers
	announced  atomic.Uint64 // followers should be told of commits up to this index
	preVotedAt atomic.Int64  // when this site last granted a pre-vote

	mu         sync.Mutex
	slowBeats  map[raft.ServerID]int // in a row
	followers  map[raft.ServerID]follower
	conditions map[raft.ServerID]reported
	lanes      map[lane]func() // those that are busy, with what each sends next
	newest     uint64          // the latest term that any follower has answered with
	latest     termLeader
}

type follower struct {
	term    uint64
	askedAt time.Duration // when the latest message that it accepted in that term was sent
	last    entryID       // it has the entries up to this one
	commit  uint64        // and has been told that they are committed up to here
}

func newTransport(ctx context.Context, g *Group) *transport {
	t := &transport{
		group: g, ctx: ctx, conns: make(chan *peerConn), messages: make(chan raft.RPC), beats: make(chan raft.RPC, 1),
		followers: map[raft.ServerID]follower{}, conditions: map[raft.ServerID]reported{}, lanes: map[lane]func(){},
		slowBeats: map[raft.ServerID]int{},
	}
	t.NetworkTransport = raft.NewNetworkTransportWithConfig(&raft.NetworkTransportConfig{
		Stream: streamLayer{t}, Logger: newRaftLogger(g.config.Logger), Timeout: messageTimeout,
		MaxPool:         maxPool,
		MaxRPCsInFlight: 1, // one entry is proposed at a time, and a pipeline would bypass AppendEntries
	})
	t.NetworkTransport.SetHeartbeatHandler(t.heartbeat)
	go t.receive()
	return t
}

func (t *transport) follower(id raft.ServerID) follower {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.followers[id]
}

func (t *transport) note(id raft.ServerID, news follower) {
	defer t.answers.notify()
	t.mu.Lock()
	defer t.mu.Unlock()
	old := t.followers[id]
	if old.term == news.term {
		news.askedAt, news.commit = max(old.askedAt, news.askedAt), max(old.commit, news.commit)
		if news.last.index < old.last.index {
			news.last = old.last
		}
	}
	if old.term <= news.term {
		t.followers[id] = news
	}
}

func (t *transport) connected(f follower) bool {
	return f.term != 0 && t.group.now()-f.askedAt < 2*t.group.config.ElectionTimeout
}

// slowest returns the least index that a connected follower has. One that cannot write is not waited for.
func (t *transport) slowest() uint64 {
	t.mu.Lock()
	defer t.mu.Unlock()
	least := uint64(math.MaxUint64)
	for id, f := range t.followers {
		if t.connected(f) && !t.conditions[id].stuck() {
			least = min(least, f.last.index)
		}
	}
	return least
}

func (t *transport) AppendEntries(id raft.ServerID, target raft.ServerAddress, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	s := raft.Server{ID: id, Address: target}
	if args.PrevLogEntry == 0 && len(args.Entries) == 0 {
		return t.sendHeartbeat(s, args, resp)
	}
	if err := t.send(s, args, resp); err != nil {
		t.awaitReturn(id, args.Term, t.group.now())
		return err
	}
	t.tellCommit(s)
	return t.group.logs.awaitDurable(args.PrevLogEntry + uint64(len(args.Entries)))
}

var errDeposed = errors.New("a later term has begun")

var errAway = errors.New("the site does not answer")

// send refuses a request if the term has ended, since it may then mix two leaders' logs.
func (t *transport) send(to raft.Server, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if r := t.run.Load(); r != nil && r.CurrentTerm() != args.Term {
		return errDeposed
	}
	askedAt := t.group.now()
	inChunks := *args
	inChunks.Entries = cutEntries(args.Entries)
	if err := t.NetworkTransport.AppendEntries(to.ID, to.Address, &inChunks, resp); err != nil {
		return err
	}
	if resp.Success && resp.Term == args.Term {
		last := entryID{args.PrevLogTerm, args.PrevLogEntry}
		if n := len(args.Entries); n > 0 {
			last = entryID{args.Entries[n-1].Term, args.Entries[n-1].Index}
		}
		t.note(to.ID, follower{args.Term, askedAt, last, min(args.LeaderCommitIndex, last.index)})
		return nil
	}
	defer t.answers.notify()
	t.mu.Lock()
	defer t.mu.Unlock()
	t.newest = max(t.newest, resp.Term)
	return nil
}

// awaitReturn holds Raft until a follower answers a heartbeat sent after since. Left
// to retry, it would back off to ten seconds, and so be late for the follower's return.
func (t *transport) awaitReturn(id raft.ServerID, term uint64, since time.Duration) (returned bool) {
	for t.follower(id).askedAt <= since && !t.outdated(term) {
		if !t.group.leadsIn(term) || !t.group.counts(string(id)) || pause(t.ctx, Tick/2) != nil {
			return t.outdated(term)
		}
	}
	return true
}

// outdated reports whether another site knows a later term. Raft must then go on, since it
// does not learn that from the answer to a heartbeat.
func (t *transport) outdated(term uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return max(t.newest, t.latest.term) > term
}

// streamLayer gives Raft the connections that are meant for it. It is its own net.Addr.
type streamLayer struct{ *transport }

func (s streamLayer) Accept() (net.Conn, error) {
	select {
	case c := <-s.conns:
		c.onReadError = func() { _ = c.Close() } // or Raft would wait again, to drain it
		return &inbound{Conn: c, group: s.group}, nil
	case <-s.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (s streamLayer) Dial(address raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	c, _, err := s.group.dial(s.ctx, address, forRaft)
	if err != nil {
		return nil, err
	}
	return c, nil
}

func (s streamLayer) Close() error    { return nil }
func (s streamLayer) Addr() net.Addr  { return s }
func (s streamLayer) Network() string { return "tcp" }
func (s streamLayer) String() string  { return string(s.group.self().Address) }

// inbound gives up on a checkpoint that stops coming. Until then Raft could not vote.
type inbound struct {
	net.Conn
	group *Group
	timed bool
}

func (c *inbound) Read(p []byte) (int, error) {
	if receiving := c.group.receiving.Load(); receiving || c.timed {
		var deadline time.Time
		c.timed = receiving
		if receiving {
			deadline = time.Now().Add(c.group.RequestTimeout())
		}
		_ = c.SetReadDeadline(deadline) // it fails only once closed, which the read reports
	}
	return c.Conn.Read(p)
}

// Consumer gives Raft the messages that screen lets through.
func (t *transport) Consumer() <-chan raft.RPC { return t.messages }

func (t *transport) receive() {
	for {
		select {
		case message := <-t.NetworkTransport.Consumer():
			t.screen(message)
		case message := <-t.beats:
			t.deliver(message)
		case <-t.ctx.Done():
			return
		}
	}
}

func (t *transport) deliver(message raft.RPC) {
	select {
	case t.messages <- message:
	case <-t.ctx.Done():
	}
}

// screen prepares a message for Raft, or answers one that Raft would mishandle.
func (t *transport) screen(message raft.RPC) {
	g, r := t.group, t.run.Load()
	switch request := message.Command.(type) {
	case *raft.AppendEntriesRequest:
		t.noteLeader(request)
		request.Entries = joinEntries(request.Entries)
		skipSnapshotEntries(request, g.logs.snapshotIndex())
	case *raft.RequestVoteRequest, *raft.RequestPreVoteRequest:
		t.watchVote(&message)
	case *raft.TimeoutNowRequest:
		if r != nil {
			go func() { // it may wait for messages that come after it
				if err := g.unfitToLead(r, request.ID); err != nil {
					message.Respond(new(raft.TimeoutNowResponse), err)
				} else {
					t.deliver(message)
				}
			}()
			return
		}
	case *raft.InstallSnapshotRequest:
		if r != nil && request.LastLogIndex < max(r.CommitIndex(), g.logs.snapshotIndex()) {
			go func() { // this site has all of it already
				_, err := io.Copy(io.Discard, message.Reader)
				term := max(r.CurrentTerm(), request.Term)
				message.Respond(&raft.InstallSnapshotResponse{RPCHeader: g.header(), Term: term, Success: term == request.Term}, err)
			}()
			return
		}
	}
	t.deliver(message)
}

// skipSnapshotEntries has a follower accept a request that goes on from within its
// snapshot. Such entries are committed, so they match the leader's. Raft would look for
// them in the log, refuse, and be sent the same snapshot for ever.
func skipSnapshotEntries(r *raft.AppendEntriesRequest, snapshot uint64) {
	// Whatever the follower has beyond the request may be a deposed leader's.
	r.LeaderCommitIndex = min(r.LeaderCommitIndex, r.PrevLogEntry+uint64(len(r.Entries)))
	if r.PrevLogEntry <= snapshot {
		r.Entries = slices.DeleteFunc(r.Entries, func(e *raft.Log) bool { return e.Index <= snapshot })
		r.PrevLogEntry, r.PrevLogTerm = 0, 0
	}
}

// Raft's decoder takes time in the square of an entry's size beyond this. So a larger
// one travels in chunks, of which all but the first have no index.
const chunkSize = 256 << 10

func cutEntries(entries []*raft.Log) (chunks []*raft.Log) {
	for _, entry := range entries {
		first := *entry
		first.Data = entry.Data[:min(len(entry.Data), chunkSize)]
		chunks = append(chunks, &first)
		for data := range slices.Chunk(entry.Data[len(first.Data):], chunkSize) {
			chunks = append(chunks, &raft.Log{Data: data})
		}
	}
	return chunks
}

func joinEntries(chunks []*raft.Log) (entries []*raft.Log) {
	for len(chunks) > 0 {
		entry, data := chunks[0], [][]byte{chunks[0].Data}
		for len(data) < len(chunks) && chunks[len(data)].Index == 0 {
			data = append(data, chunks[len(data)].Data)
		}
		if len(data) > 1 {
			entry.Data = bytes.Join(data, nil)
		}
		entries = append(entries, entry)
		chunks = chunks[len(data):]
	}
	return entries
}
