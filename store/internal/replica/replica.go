// Package replica is the commit.Log of a site in a group: it has Raft commit the
// leader's batches, and applies them on every site. Package consensus is Raft itself.
//
// Here a batch has one stage. The leader seals it and proposes it, and every site
// gives it to Pebble once a majority has it on disk. So Pebble holds only what is
// committed, and what a leader has beyond that is in memory: its open batch, and the
// hot tier. The pipeline is suspended on every site but the leader.
//
// One stretch of a site's leading is an epoch, which begins with an entry of its own.
// A commit is the number of the epoch and the number of the batch in it, and means the
// same on every site. A batch is applied only if it is the very next of the current
// epoch. So one that a deposed leader decided on old state is ignored by all, and
// once a later epoch has begun, any site can tell whether a commit was made or
// lost. Each epoch empties the hot tier, which drops whatever was lost.
//
// The Replica's lock is taken after the tier's, and before the pipeline's.
package replica

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/tier"
)

// Package store exports these, and explains them.
var (
	ErrNoLeader    = errors.New("this site is not in touch with a leader that has a majority")
	ErrUnconfirmed = errors.New("the write may or may not have been made")
)

// ErrLeaderChanged is the outcome of a write that was lost with its leader, or may have been.
var ErrLeaderChanged = fmt.Errorf("%w: the leader has changed", ErrUnconfirmed)

// verdictTimeout bounds the wait for a commit while the group has a leader.
const verdictTimeout = time.Minute

// Store is the store that a Replica keeps in step with its group.
type Store struct {
	Dir      *datadir.Dir
	Pipeline *commit.Pipeline
	Tier     *tier.Tier

	Leader    Leader
	Follower  Follower
	Inspector Inspector

	// Archives has a leader note its time in each batch.
	Archives bool

	// VerifyEvery is how often a leader has the sites compare their items, or 0 for never.
	VerifyEvery time.Duration
}

// Leader is the part of a store that decides writes, and so is at work only during an Epoch.
type Leader interface {
	// While it is locked, all writers are kept out.
	sync.Locker

	// Load reads what earlier leaders left, before this site takes writes.
	Load() error

	// Resume finishes the jobs that they left.
	Resume(*Epoch)

	// Tick does what has fallen due. It is called ten times a second, and may block.
	Tick()

	// Resign is called when this site stops taking writes. It must not block.
	Resign()
}

// Follower is told of the changes that the store has not made itself.
type Follower interface {
	Deleted()
	Flushed(c uint64) error

	// Installed means that another site's data has replaced this one's.
	Installed()
}

// Inspector tells the group how the store stands.
type Inspector interface {
	// Condition gives Trouble, AtCap and Archived. It must not block.
	Condition() consensus.Condition

	// Snapshot takes one of what Pebble has, without the items that have expired by now.
	Snapshot(now int64) Hash

	// Now is the store's time, in Unix milliseconds.
	Now() int64
}

// Replica is one site's copy of a group's data.
type Replica struct {
	Group *consensus.Group
	Sent  Sent

	store   Store
	address string
	logger  hclog.Logger

	checkpointAt atomic.Pointer[time.Time] // of the latest that was made for another site

	digests  digests
	verified atomic.Pointer[Verification]
	newest   sighting // only watchDigests uses it

	wake    chan struct{}         // there is something to propose
	awaited atomic.Bool           // a follower waits to hear of a commit
	epoch   atomic.Pointer[Epoch] // nil unless this site leads

	takingOver atomic.Bool
	proposedAt atomic.Pointer[time.Time] // nil unless a batch waits for a majority

	// following is set if the latest epoch is another site's. Otherwise the hot
	// tier may be ahead of the group, or the data behind what this site acknowledged.
	following atomic.Bool

	mu      sync.Mutex
	changed sync.Cond
	ends    map[uint64]uint64 // by the start of a past epoch: its last commit seen here

	// Only the group's Machine calls change this.
	position position

	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

var _ commit.Log = (*Replica)(nil)

// Open reads where the site stands in its group, and changes nothing on the disk.
func Open(s Store, c consensus.Config) (_ *Replica, err error) {
	r := &Replica{store: s, address: c.Address, logger: c.Logger, wake: make(chan struct{}, 1), ends: map[uint64]uint64{}}
	r.changed.L = &r.mu
	r.verified.Store(new(Verification))
	c.DataFormat, c.OnCurrent, c.OnFull = datadir.FormatVersion, r.notify, s.Dir.Guard.SpendBallast
	if r.Group, err = consensus.Open(c, machine{r}); err != nil {
		return nil, err
	}
	consensus.Handle(r.Group, digestCall, r.proposeDigest)
	p, err := readPosition(s.Dir.DB)
	if err != nil {
		return nil, err
	}
	r.life, r.stop = context.WithCancel(context.Background())
	r.jump(p)
	return r, nil
}

// Start takes part in the group. Leave must follow, even if it fails.
func (r *Replica) Start(ctx context.Context) error {
	r.every(r.syncData)
	r.every(r.wakeWaiters)
	if err := r.Group.Start(ctx); err != nil {
		return err
	}
	r.recallDigest()
	r.every(r.watchDigests)
	r.workers.Go(r.leadWhenElected)
	r.Await(consensus.MinRequestTimeout/2, r.Serving) // so that the first client need not
	return nil
}

func (r *Replica) every(work func()) {
	r.workers.Go(func() {
		for tick := time.Tick(2 * consensus.Tick); r.life.Err() == nil; <-tick {
			work()
		}
	})
}

// syncData keeps the data from being far behind Raft's log after a crash.
func (r *Replica) syncData() {
	r.store.Leader.Tick()
	_ = r.store.Dir.Log.Sync() // wakeWaiters finds a failure
}

// wakeWaiters lets them see their time pass. It never blocks.
func (r *Replica) wakeWaiters() {
	if err := r.store.Pipeline.Err(); err != nil {
		r.Group.Fail(err)
	}
	r.notify()
}

// Leave stops taking part. A leader first hands over to another site, if it can.
func (r *Replica) Leave() error {
	r.Group.HandOver()
	r.stop()
	r.notify()
	if err := r.Group.Close(); err != nil {
		return err
	}
	r.workers.Wait()
	return nil
}

// Left returns an error once Leave has been called.
func (r *Replica) Left() error { return r.life.Err() }

// Applied returns the latest commit that this site has.
func (r *Replica) Applied() uint64 { return r.store.Pipeline.Applied() }

// Await returns false if the group has no leader, or if limit passes, before done.
// It calls done under the Replica's lock.
func (r *Replica) Await(limit time.Duration, done func() bool) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	for start := time.Now(); !done(); r.changed.Wait() {
		if r.Leaderless() || time.Since(start) > limit {
			return false
		}
	}
	return true
}

// notify has waiters look again.
func (r *Replica) notify() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.changed.Broadcast()
}

// Pending implements commit.Log.
func (r *Replica) Pending() {
	select {
	case r.wake <- struct{}{}:
	default:
	}
}

// Apply implements commit.Log. It returns once c has been made or lost.
func (r *Replica) Apply(c uint64) error {
	if c > r.Applied() {
		r.Await(verdictTimeout, func() bool { return c <= r.Applied() || r.stuck() })
	}
	if c > r.Applied() {
		return ErrNoLeader
	}
	return nil
}

// ApplyIfLocal implements commit.Log.
func (r *Replica) ApplyIfLocal(uint64) error { return nil }

// CarriesAmendments implements commit.Log. The entries carry whole items, since each site has its own places.
func (r *Replica) CarriesAmendments() bool { return false }

// stuck reports that this site has been behind for a while, and cannot write.
func (r *Replica) stuck() bool {
	if r.Group.Behind() < r.Group.RequestTimeout()/4 {
		return false
	}
	return r.store.Inspector.Condition().Trouble != ""
}

// Sync implements commit.Log. It returns nil once c has been made.
func (r *Replica) Sync(c uint64) error {
	if Covers(r.Applied(), c) {
		return nil
	}
	if r.Apply(c) != nil {
		return fmt.Errorf("%w: no majority has confirmed it", ErrUnconfirmed)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if Covers(r.Applied(), c) || c <= r.ends[epochOf(c)] {
		return nil
	}
	return ErrLeaderChanged
}

// Wait implements commit.Log.
func (r *Replica) Wait(c uint64) error { return r.Sync(c) }

// Close implements commit.Log. After Leave, whatever is not committed has been dropped.
func (r *Replica) Close() error { return r.Sync(r.store.Pipeline.Newest()) }

// resign drops the effects that have not been proposed. It needs mu.
func (r *Replica) resign() {
	r.store.Pipeline.Suspend(ErrNoLeader)
	r.store.Leader.Resign()
}

// jump publishes a position that is not the next batch: a new epoch, or another site's data.
func (r *Replica) jump(p position) {
	r.position = p
	_, _ = r.store.Tier.InvalidateAll(func() (uint64, error) { // which cannot fail
		r.mu.Lock()
		defer r.mu.Unlock()
		r.resign()
		r.ends[epochOf(r.Applied())] = r.Applied()
		r.store.Pipeline.MarkApplied(p.commit, 0)
		r.following.Store(p.commit != 0 && p.leader != r.Group.ID())
		r.changed.Broadcast()
		return p.commit, nil
	})
}
