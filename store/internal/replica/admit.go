package replica

import (
	"errors"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/datadir"
)

// notDone is an error that counts as ErrNoLeader, and has a message of its own.
type notDone string

func (e notDone) Error() string      { return string(e) }
func (notDone) Is(target error) bool { return target == ErrNoLeader }

// ErrBehind is the refusal of a follower that is not current.
const ErrBehind = notDone("this site is behind its leader, and serves nothing until it has caught up")

// Leaderless reports that there is no point in waiting for a leader.
func (r *Replica) Leaderless() bool {
	return r.Left() != nil || r.Group.Err() != nil || r.Group.Removed() || r.Group.Silence() > r.Group.RequestTimeout()
}

// TimedOut reports whether a request that began to wait at start should be refused. Once the site
// has been unable to serve for that long, requests do not wait at all.
func (r *Replica) TimedOut(start time.Time) bool {
	return r.Leaderless() || max(time.Since(start), r.Group.Behind()) > r.Group.RequestTimeout()
}

// NoLeader returns why this site cannot serve.
func (r *Replica) NoLeader() error {
	_, leading := r.Group.Leading()
	switch {
	case r.Left() != nil:
		return datadir.ErrClosed
	case r.Group.Removed():
		return consensus.ErrRemoved
	case !leading && !r.MayForward() && r.Group.Leader() != "" && !r.Leaderless():
		return ErrBehind
	}
	return ErrNoLeader
}

// Following reports whether this site may serve as a follower.
func (r *Replica) Following() bool {
	return r.following.Load() && r.Group.Current() && !r.Group.Removed()
}

// MayForward reports whether this site could tell the outcome of a write that it sent to the leader.
func (r *Replica) MayForward() bool {
	return r.Group.Current() && !r.Group.Removed() && !r.Group.WaitsForRoom()
}

// Serving reports whether this site follows or leads.
func (r *Replica) Serving() bool { return r.Following() || r.Leads() }

// AdmitRead waits until this site may read, and has the commit sent, which it forwarded.
func (r *Replica) AdmitRead(sent uint64) error {
	if !r.Following() && r.leased() == nil {
		if err := r.awaitTurn(func() bool { return r.Following() || r.Leading() != nil }); err != nil {
			return err
		}
	}
	// By then its writer has been cut off, and a lost leader must not stop reads for good.
	if sent > r.Applied() && r.Group.Silence() < 2*r.Group.RequestTimeout() {
		return r.Apply(sent)
	}
	return nil
}

// awaitTurn repeats an attempt, which may block, until it succeeds or the request has timed out.
func (r *Replica) awaitTurn(try func() bool) error {
	for start := time.Now(); !try(); {
		if r.TimedOut(start) {
			return r.NoLeader()
		}
		r.mu.Lock()
		if r.Left() == nil { // after that nobody signals
			r.changed.Wait()
		}
		r.mu.Unlock()
	}
	return nil
}

// CatchUp returns once this site shows every write that was acknowledged before the call. It does not
// trust the clocks, unless the leader is of release 0.1.0: catchUpWithRelease is then called to ask that.
func (r *Replica) CatchUp(catchUpWithRelease func() error) error {
	return r.awaitTurn(func() bool {
		if e := r.latestEpoch(); e != nil {
			return r.Group.Confirm(e.term)
		}
		err := r.Group.CatchUp()
		if errors.Is(err, consensus.ErrUnknownCall) {
			err = catchUpWithRelease()
		}
		return err == nil
	})
}
