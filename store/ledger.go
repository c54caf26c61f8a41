package store

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
)

// The two kinds of entry in a group's log.
const (
	beginEntry = 1 // and a site's ID: that site's reign begins
	batchEntry = 2 // and a Commit, and a Pebble batch of effects
)

// verdictPatience bounds the wait for a commit while the group has a leader.
const verdictPatience = time.Minute

// ledger is what the commit log has in addition on a member of a group.
//
// There a batch has one stage. The leader seals it and proposes it to Raft, and
// every site gives it to Pebble once a majority has it on disk. So Pebble holds
// only what is committed, and what a leader has beyond that is in memory: its open
// batch, and the hot tier.
//
// A leader's time is a reign, which begins with an entry of its own. A Commit is
// the number of the reign and the number of the batch in it, and means the same
// on every site. A batch is applied only if it is the very next of the current
// reign. So one that a deposed leader decided on old state is ignored by all, and
// once a later reign has begun, any site can tell whether a Commit was made or
// lost. Each reign empties the hot tier, which drops whatever was lost.
type ledger struct {
	db    *DB
	group *consensus.Group
	wake  chan struct{} // there is something to propose

	// following is set if the latest reign is another site's. Otherwise the hot
	// tier may be ahead of the group, or the data behind what this site acknowledged.
	following atomic.Bool
	closed    atomic.Bool
	sent      sentWrites

	// Under commitLog.mu.
	leading bool
	ends    map[Commit]Commit // by the start of a past reign: its last commit seen here

	// Only the group's Machine calls change these.
	position position
	unsynced atomic.Bool
}

// position is where the data stands in the group's log. It is stored with each batch.
type position struct {
	index  uint64
	commit Commit
	leader string
}

func (p position) encode() []byte {
	return append(binary.BigEndian.AppendUint64(binary.BigEndian.AppendUint64(nil, p.index), uint64(p.commit)), p.leader...)
}

func decodePosition(record []byte) (position, error) {
	if len(record) < 16 {
		return position{}, fmt.Errorf("read metadata %q: %w", positionKey[1:], errBadRecord)
	}
	return position{binary.BigEndian.Uint64(record), Commit(binary.BigEndian.Uint64(record[8:])), string(record[16:])}, nil
}

func (g *ledger) applied() Commit { return Commit(g.db.log.applied.Load()) }

// await returns false if the group has no leader, or if limit passes, before done.
// It calls done under commitLog.mu.
func (g *ledger) await(limit time.Duration, done func() bool) bool {
	l := g.db.log
	l.mu.Lock()
	defer l.mu.Unlock()
	for start := time.Now(); !done(); l.synced.Wait() {
		if g.hopeless() || time.Since(start) > limit {
			return false
		}
	}
	return true
}

func (g *ledger) hopeless() bool {
	return g.closed.Load() || g.group.Err() != nil || g.group.Removed() || g.group.Silence() > consensus.Patience
}

// stir has waiters look again.
func (g *ledger) stir() {
	g.db.log.mu.Lock()
	defer g.db.log.mu.Unlock()
	g.db.log.synced.Broadcast()
}

// settle returns once c has been made or lost.
func (g *ledger) settle(c Commit) error {
	if c > g.applied() && !g.await(verdictPatience, func() bool { return c <= g.applied() }) {
		return ErrNoLeader
	}
	return nil
}

// made reports, without waiting, that c is a commit of the current reign that has been made.
func (g *ledger) made(c Commit) bool { return g.applied().Covers(c) }

// confirm returns nil once c has been made.
func (g *ledger) confirm(c Commit) error {
	if g.made(c) {
		return nil
	}
	if g.settle(c) != nil {
		return fmt.Errorf("%w: no majority has confirmed it", ErrUnconfirmed)
	}
	g.db.log.mu.Lock()
	defer g.db.log.mu.Unlock()
	if g.made(c) || c <= g.ends[c.reign()] {
		return nil
	}
	return fmt.Errorf("%w: the leader has changed", ErrUnconfirmed)
}

// resign drops the effects that have not been proposed. It needs commitLog.mu.
func (g *ledger) resign() {
	l := g.db.log
	g.leading = false
	g.db.flushAt.Store(0) // it is for the leader to carry out
	l.open.Reset()
	l.full.Store(false)
	l.number = g.applied() + 1
}

// advance publishes a batch that Pebble has.
func (g *ledger) advance(c Commit) {
	l := g.db.log
	l.mu.Lock()
	defer l.mu.Unlock()
	l.applied.Store(uint64(c))
	if !g.leading {
		l.number = c + 1
	}
	l.synced.Broadcast()
}

// jump publishes a position that is not the next batch: a new reign, or another site's data.
func (g *ledger) jump(p position) {
	db, l := g.db, g.db.log
	g.position = p
	db.tier.exclusively(func() {
		db.tier.empty(p.commit)
		l.mu.Lock()
		defer l.mu.Unlock()
		g.ends[g.applied().reign()] = g.applied()
		l.applied.Store(uint64(p.commit))
		g.resign()
		g.following.Store(p.commit != 0 && p.leader != g.group.ID())
		l.synced.Broadcast()
	})
}

// leads reports whether this DB may write: it is a single server's, or the leader's.
func (db *DB) leads() bool {
	if db.log.ledger == nil {
		return true
	}
	db.log.mu.Lock()
	defer db.log.mu.Unlock()
	return db.log.ledger.leading
}
