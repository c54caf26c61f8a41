package replica

import (
	"context"
	"encoding/binary"
	"errors"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// Epoch is one stretch of this site's being the leader.
type Epoch struct {
	// Context ends with the Epoch. End ends it, and another then begins if Raft still
	// has this site for its leader.
	Context context.Context
	End     context.CancelFunc

	replica *Replica
	term    uint64
	start   uint64
}

// Writable reports whether a write that is made now belongs to this Epoch.
func (e *Epoch) Writable() bool {
	return !e.replica.store.Pipeline.Suspended() && epochOf(e.replica.Applied()) == e.start
}

func (r *Replica) latestEpoch() *Epoch {
	if e := r.epoch.Load(); e != nil && epochOf(r.Applied()) == e.start {
		return e
	}
	return nil
}

// leased is Leading, but only if the lease holds. It never blocks.
func (r *Replica) leased() *Epoch {
	if e := r.latestEpoch(); e != nil && r.Group.Holds(e.term) {
		return e
	}
	return nil
}

// Leading returns this site's Epoch, if it can be sure that it was still the latest at the call. If
// the lease has lapsed, as it may on a slow network, that takes a round trip.
func (r *Replica) Leading() *Epoch {
	if e := r.latestEpoch(); e != nil && (r.Group.Holds(e.term) || r.Group.Confirm(e.term)) {
		return e
	}
	return nil
}

// Leads reports whether this site has an Epoch, and is in touch with a majority. It never blocks.
func (r *Replica) Leads() bool {
	e := r.latestEpoch()
	return e != nil && r.Group.InTouch(e.term)
}

// Stalled reports whether this leader has waited too long for a majority to store a batch. They may
// answer heartbeats all the same.
func (r *Replica) Stalled() bool {
	at := r.proposedAt.Load()
	return at != nil && time.Since(*at) > r.Group.RequestTimeout()
}

// TakingOver reports whether this site has been elected, has all the data, and is about to serve.
func (r *Replica) TakingOver() bool { return r.takingOver.Load() }

// Announce has followers hear at once of the commits that have been issued, as each is made.
func (r *Replica) Announce() {
	r.awaited.Store(true)
	r.Pending()
}

// leadWhenElected runs until Leave.
func (r *Replica) leadWhenElected() {
	logged, everLogged := "", false // the leader that the log last named
	for tick := time.Tick(consensus.Tick / 2); r.life.Err() == nil; <-tick {
		if term, elected := r.Group.Leading(); elected {
			if err := r.lead(term); err != nil {
				r.logger.Debug("an epoch has ended", "reason", err.Error())
			}
			logged = r.address
			continue
		}
		leader, silence := r.Group.Leader(), r.Group.Silence()
		inElection := leader == "" && silence < 2*r.Group.ElectionTimeout()
		if inElection || leader == logged && (everLogged || silence <= r.Group.RequestTimeout()) {
			continue
		}
		logged, everLogged = leader, true
		if leader == "" {
			r.logger.Warn("the group has no leader in touch with this site")
		} else {
			r.logger.Info("following", "leader", leader)
		}
	}
}

func (r *Replica) lead(term uint64) error {
	start, err := r.Group.Propose(append([]byte{beginEntry}, r.Group.ID()...))
	if err == nil {
		r.Group.Announce()
		r.takingOver.Store(true)
		defer r.takingOver.Store(false)
		err = r.Group.OutwaitLeases(r.life)
	}
	if err != nil {
		return err
	}
	e := &Epoch{replica: r, term: term, start: start}
	e.Context, e.End = context.WithCancel(r.life)
	defer e.End()
	if err := r.admitWrites(start); err != nil {
		return err
	}
	r.logger.Info("leading", "term", term)
	r.epoch.Store(e)
	r.takingOver.Store(false)
	r.notify()
	r.workers.Go(func() { r.store.Leader.Resume(e) })
	r.workers.Go(func() { r.digestNowAndThen(e) })
	err = r.propose(e)
	r.epoch.Store(nil)
	r.mu.Lock()
	defer r.mu.Unlock()
	r.resign()
	return err
}

var errDeposed = errors.New("another epoch has begun")

// admitWrites reads what earlier leaders left, and lets writes in. Holding off the
// writers keeps a write that began in an earlier epoch from ending in this one.
func (r *Replica) admitWrites(start uint64) error {
	r.store.Leader.Lock()
	defer r.store.Leader.Unlock()
	err := r.store.Leader.Load()
	if err != nil {
		r.Group.Fail(err)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil || start == 0 || r.Applied() != start {
		r.resign()
		return errDeposed
	}
	r.store.Pipeline.Resume()
	return nil
}

// propose sends one batch at a time to the group. Writers fill the next meanwhile,
// which is the group commit. A commit is announced at once if a follower waits for it.
// Otherwise followers hear of it with the next entry, or within a tick.
func (r *Replica) propose(e *Epoch) error {
	announce, untold := false, false
	tick := time.NewTicker(consensus.Tick)
	defer tick.Stop()
	for {
		announce = r.awaited.Swap(false) || announce
		entry, effects, err := r.seal()
		if term, elected := r.Group.Leading(); err != nil || !elected || term != e.term || e.Context.Err() != nil {
			return errDeposed
		}
		if entry != nil {
			start := time.Now()
			r.proposedAt.Store(&start)
			made, err := r.Group.Propose(entry)
			r.proposedAt.Store(nil)
			if err != nil || made == 0 {
				return errors.Join(errDeposed, err)
			}
			r.store.Pipeline.CountSync(time.Since(start), effects)
			untold = true
		}
		if announce {
			r.Group.Announce()
			announce, untold = false, false
		}
		if entry != nil {
			continue
		}
		select {
		case <-r.wake:
		case <-tick.C:
			announce = untold
		case <-e.Context.Done():
			return e.Context.Err()
		}
	}
}

// seal turns the open batch, unless it is empty, into an entry.
func (r *Replica) seal() (entry []byte, effects int, err error) {
	batch, number, err := r.store.Pipeline.Seal()
	if batch == nil {
		return nil, 0, err
	}
	if r.store.Archives {
		err = batch.LogData(record.TimeNote(r.store.Inspector.Now()), nil)
	}
	entry = binary.BigEndian.AppendUint64(append(make([]byte, 0, 9+batch.Len()), batchEntry), number)
	entry = append(entry, batch.Repr()...)
	effects = int(batch.Count())
	return entry, effects, errors.Join(err, batch.Close())
}
