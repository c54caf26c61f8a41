package consensus

import (
	"cmp"
	"context"
	"errors"
	"io"
	"math"
	"net"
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
	conns    chan net.Conn
	messages chan raft.RPC
	beats    chan raft.RPC // heartbeats that have been answered

	answers   signal        // of followers
	announced atomic.Uint64 // followers should be told of commits up to this index
	backedAt  atomic.Int64  // when this site last granted a pre-vote

	mu         sync.Mutex
	slowBeats  map[raft.ServerID]int // in a row
	followers  map[raft.ServerID]follower
	conditions map[raft.ServerID]reported
	lanes      map[lane]func() // those that are busy, with what each sends next
	newest     uint64          // the latest term that any follower has answered with
	latest     sender
}

type follower struct {
	term    uint64
	askedAt time.Duration // when the latest message that it accepted in that term was sent
	last    entryID       // it has the entries up to this one
	commit  uint64        // and has been told that they are committed up to here
}

func newTransport(ctx context.Context, g *Group) *transport {
	t := &transport{
		group: g, ctx: ctx, conns: make(chan net.Conn), messages: make(chan raft.RPC), beats: make(chan raft.RPC, 1),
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
		if news.askedAt, news.commit = max(old.askedAt, news.askedAt), max(old.commit, news.commit); news.last.index < old.last.index {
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

// send refuses a request if the term has ended, since it may then mix two leaders' logs.
func (t *transport) send(to raft.Server, args *raft.AppendEntriesRequest, resp *raft.AppendEntriesResponse) error {
	if r := t.run.Load(); r != nil && r.CurrentTerm() != args.Term {
		return errDeposed
	}
	askedAt, inPieces := t.group.now(), *args
	inPieces.Entries = cutEntries(args.Entries)
	if err := t.NetworkTransport.AppendEntries(to.ID, to.Address, &inPieces, resp); err != nil {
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
		now, leading := t.group.Leading()
		if !leading || now != term || !t.group.counts(string(id)) || pause(t.ctx, Tick/2) != nil {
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

var errAway = errors.New("the site does not answer")

// InstallSnapshot streams a checkpoint in place of the snapshot's empty content.
func (t *transport) InstallSnapshot(id raft.ServerID, target raft.ServerAddress, args *raft.InstallSnapshotRequest, resp *raft.InstallSnapshotResponse, _ io.Reader) (err error) {
	if !t.awaitReturn(id, args.Term, t.group.now()-t.group.config.ElectionTimeout/2) {
		return errAway
	}
	// The site may have been upgraded since it was last dialled.
	theirs, err := t.group.greetOnce(t.ctx, target)
	if err != nil {
		return err
	}
	format := min(cmp.Or(theirs.DataFormat, 1), t.group.config.DataFormat)
	dir, remove, err := t.group.machine.Checkpoint(t.ctx, format)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, remove()) }()
	files, size, err := listArchive(dir)
	if err != nil {
		return err
	}
	t.group.config.Logger.Info("sending the data to a site that needs all of it", "site", hostPort(target), "bytes", size, "format", format)
	r, w := io.Pipe()
	defer r.CloseWithError(io.ErrClosedPipe)
	go func() { w.CloseWithError(pack(w, dir, files)) }()
	args.Size = size
	if err = t.NetworkTransport.InstallSnapshot(id, target, args, resp, r); err == nil && resp.Success {
		t.note(id, follower{term: args.Term, last: entryID{args.LastLogTerm, args.LastLogIndex}, commit: args.LastLogIndex})
	}
	return err
}

// streamLayer gives Raft the connections that are meant for it.
type streamLayer struct{ *transport }

func (s streamLayer) Accept() (net.Conn, error) {
	select {
	case c := <-s.conns:
		return &inbound{Conn: c, group: s.group}, nil
	case <-s.ctx.Done():
		return nil, net.ErrClosed
	}
}

func (s streamLayer) Dial(address raft.ServerAddress, _ time.Duration) (net.Conn, error) {
	c, _, err := s.group.dial(s.ctx, address, forRaft)
	return c, err
}

func (s streamLayer) Close() error   { return nil }
func (s streamLayer) Addr() net.Addr { return siteAddr(s.group.self().Address) }

// inbound gives up on a checkpoint that stops coming. Until then Raft could not vote.
type inbound struct {
	net.Conn
	group *Group
	timed bool
}

func (c *inbound) Read(p []byte) (int, error) {
	if receiving := c.group.receiving.Load(); receiving || c.timed {
		var deadline time.Time
		if c.timed = receiving; receiving {
			deadline = time.Now().Add(c.group.Patience())
		}
		_ = c.SetReadDeadline(deadline) // it fails only once closed, which the read reports
	}
	n, err := c.Conn.Read(p)
	if err != nil {
		_ = c.Close() // or Raft would wait again, to drain it
	}
	return n, err
}

type siteAddr string

func (siteAddr) Network() string  { return "tcp" }
func (a siteAddr) String() string { return string(a) }
