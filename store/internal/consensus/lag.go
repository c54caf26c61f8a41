package consensus

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/raft"
)

// entryID names an entry of the log.
type entryID struct{ term, index uint64 }

// applied returns the latest entry whose effect the Machine has.
func (g *Group) applied() (last entryID) {
	if p := g.machine.last.Load(); p != nil {
		last = *p
	}
	if s := g.logs.snapshot(); s != nil && s.Index > last.index {
		last = entryID{s.Term, s.Index}
	}
	// Raft does not show the Machine every kind of entry.
	for handed := g.run.Load().AppliedIndex(); last.index < handed; {
		var next raft.Log
		if g.logs.cached.GetLog(last.index+1, &next) != nil || next.Type == raft.LogCommand || next.Type == raft.LogConfiguration {
			break
		}
		last = entryID{next.Term, next.Index}
	}
	return last
}

// lag decides whether a follower is current, which it must be to serve.
//
// Each poll of the leader tells it how far that had committed when it asked. Once it has applied that
// much, its data is as new as that question. It becomes current if the question was asked less
// than half of MinRequestTimeout ago, and ceases to be if its data is older than that while it knows
// of entries that it lacks. So a follower that is cut off stays as it was. A site is not current
// when it starts, or when it has just been the leader.
type lag struct {
	current   atomic.Bool
	currentAt atomic.Int64 // when the site last was current, or led

	mu      sync.Mutex
	targets []target // not yet reached, oldest first
	asOf    time.Duration
}

type target struct {
	entryID // the leader's term and commit index
	askedAt time.Duration
}

// Current reports whether this follower is near enough to its leader to serve.
func (g *Group) Current() bool { return g.lag.current.Load() }

// Behind is how long this site has been neither current nor the leader.
func (g *Group) Behind() time.Duration {
	if g.Current() {
		return 0
	}
	return g.now() - time.Duration(g.lag.currentAt.Load())
}

// judgeLag takes in any news of the leader's progress.
func (g *Group) judgeLag(news ...target) {
	l, now, allowed := &g.lag, g.now(), g.RequestTimeout()/2
	applied := g.applied()
	l.mu.Lock()
	defer l.mu.Unlock()
	current := l.current.Load()
	_, leading := g.Leading()
	if leading || current {
		l.currentAt.Store(int64(now))
	}
	l.targets = append(l.targets, news...)
	// A leader that has committed nothing in its own term may not know what is committed.
	for len(l.targets) > 0 && applied.term >= l.targets[0].term && applied.index >= l.targets[0].index {
		l.asOf = max(l.asOf, l.targets[0].askedAt)
		l.targets = l.targets[1:]
		current = current || now-l.asOf <= allowed
	}
	if n := len(l.targets); n > 0 {
		current = current && now-l.asOf <= allowed
		// Reaching an old target would not make the site current. The newest says what it lacks.
		newest := l.targets[n-1]
		l.targets = slices.DeleteFunc(l.targets[:n-1], func(t target) bool { return now-t.askedAt > allowed })
		l.targets = append(l.targets, newest)
	}
	if leading || g.Err() != nil {
		current, l.targets = false, nil
	}
	wasCurrent := l.current.Swap(current)
	if current && !wasCurrent {
		g.config.OnCurrent()
	}
}

// lacking returns how many committed entries this follower is known not to have applied.
func (g *Group) lacking() uint64 {
	applied := g.applied().index
	g.lag.mu.Lock()
	defer g.lag.mu.Unlock()
	if n := len(g.lag.targets); n > 0 {
		return max(g.lag.targets[n-1].index, applied) - applied
	}
	return 0
}

const readIndexCall = "readIndex"

// readQuestion comes from a site that was in Term after its reads had arrived.
type readQuestion struct {
	From string
	Term uint64
}

// readIndex returns an index that no committed entry was beyond when the question came, or 0. With
// three voters, the one that asks and the leader make a majority, so no other site need be asked.
func (g *Group) readIndex(q readQuestion) uint64 {
	term, leading := g.Leading()
	if !leading || g.applied().term != term { // until then it does not know what is committed
		return 0
	}
	if q.Term != term {
		q.From = ""
	}
	index := g.run.Load().CommitIndex()
	g.Announce()
	if !g.confirm(term, q.From) {
		return 0
	}
	return index
}

// CatchUp returns once this follower has applied every entry that was committed before the call. It
// makes one attempt, and fails with ErrUnknownCall if the leader is of release 0.1.0.
func (g *Group) CatchUp() error {
	index, err := Ask[readQuestion, uint64](g, readIndexCall, readQuestion{g.ID(), g.run.Load().CurrentTerm()})
	if err != nil {
		return err
	}
	if index == 0 {
		return ErrNotSent
	}
	// The index stays valid whoever leads, and asking again would only give a later one.
	for start := g.now(); ; {
		progress := g.machine.progress.next()
		if g.applied().index >= index {
			return g.Err()
		}
		if max(g.now()-start, g.Behind()) > g.RequestTimeout() || g.life.Err() != nil {
			return errBehind
		}
		select {
		case <-progress:
		case <-time.After(Tick / 5): // some entries pass the Machine by
		}
	}
}
