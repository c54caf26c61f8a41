package commit

import (
	"cmp"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/throttle"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

const (
	// syncDelay is how long a write that nobody waits for stays unsynced.
	syncDelay = 25 * time.Millisecond

	// MaxExposure is the most that a crash may lose when clients do not wait for the disk.
	MaxExposure = 100 * time.Millisecond
)

// Local is the Log on this machine's disk.
//
// There is no committer goroutine. Whoever needs a stage performs it for
// everyone: the first waiter applies the open batch and syncs, and those who
// arrive meanwhile fill the next batch, which one of them syncs in turn. A lone
// client so pays no hand-over, and a crowd shares each fsync. A timer does the
// same for writes that nobody waits for.
type Local struct {
	// Stamp, if it is set before any other use, adds to each batch just before it is logged.
	Stamp func(*pebble.Batch) error

	pipeline *Pipeline
	log      *vlog.Store
	noSync   bool
	durable  atomic.Uint64

	applyMu sync.Mutex // keeps batches in order; taken before the Pipeline's lock

	// Only the goroutine that is syncing uses these.
	covered uint64 // effects that the latest sync covered
	crowded bool   // whether that sync had more than one new effect

	mu      sync.Mutex // taken after the Pipeline's lock
	synced  sync.Cond  // signals the end of a sync
	syncing bool
	timer   *time.Timer
	armed   bool
	// exposed is the time of the oldest effect that is not durable, and fresh
	// that of the oldest since the latest sync began. Zero means none.
	exposed, fresh time.Time
}

// NewLocal returns a Log for p. With noSync, Wait does not wait for the disk until
// that is MaxExposure behind.
func NewLocal(p *Pipeline, log *vlog.Store, noSync bool) *Local {
	l := &Local{pipeline: p, log: log, noSync: noSync}
	l.synced.L = &l.mu
	l.timer = time.AfterFunc(time.Hour, l.syncUnclaimed)
	l.timer.Stop()
	return l
}

// Pending implements Log.
func (l *Local) Pending() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.fresh.IsZero() {
		l.fresh = time.Now()
		if l.exposed.IsZero() {
			l.exposed = l.fresh
		}
	}
	if !l.armed {
		l.armed = true
		l.timer.Reset(syncDelay)
	}
}

// Apply implements Log.
func (l *Local) Apply(c uint64) error {
	p := l.pipeline
	if c <= p.Applied() {
		return nil
	}
	l.applyMu.Lock()
	defer l.applyMu.Unlock()
	if c <= p.Applied() {
		return nil
	}
	batch, number, err := p.Seal()
	if batch == nil {
		return cmp.Or(err, p.Err())
	}
	effects := batch.Count()
	if l.Stamp != nil {
		err = l.Stamp(batch)
	}
	if err == nil {
		err = l.log.Commit(batch.Repr())
	}
	if err != nil {
		return p.Fail(err)
	}
	p.MarkApplied(number, effects)
	return batch.Close()
}

// ApplyIfLocal implements Log.
func (l *Local) ApplyIfLocal(c uint64) error { return l.Apply(c) }

// CarriesAmendments implements Log.
func (l *Local) CarriesAmendments() bool { return true }

func (l *Local) isDurable(c uint64) bool { return c <= l.durable.Load() }

// Sync implements Log.
func (l *Local) Sync(c uint64) error {
	if l.isDurable(c) {
		return nil
	}
	if c > l.pipeline.Newest() {
		return fmt.Errorf("commit %d was not issued by this store", c)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for !l.isDurable(c) {
		switch {
		case l.pipeline.Err() != nil:
			return l.pipeline.Err()
		case l.syncing:
			l.synced.Wait()
		default:
			l.leadSync()
		}
	}
	return nil
}

// leadSync makes every effect so far durable. It releases mu while it works.
func (l *Local) leadSync() {
	p := l.pipeline
	l.syncing, l.fresh = true, time.Time{}
	l.mu.Unlock()
	if l.crowded {
		// Lets clients that are ready to run join this fsync, those in other processes too.
		throttle.Yield()
		runtime.Gosched()
	}
	_, err := p.ApplyAll()
	covered, written := p.Applied(), p.Written()
	if err == nil {
		start := time.Now()
		err = l.log.Sync()
		p.CountSync(time.Since(start), int(written-l.covered))
		l.covered, l.crowded = written, written-l.covered > 1
	}
	l.mu.Lock()
	l.syncing = false
	l.synced.Broadcast()
	if err != nil {
		_ = p.Fail(err) // the caller finds it in Err
		return
	}
	l.durable.Store(covered)
	if l.isDurable(p.Newest()) {
		l.fresh = time.Time{}
	}
	l.exposed = l.fresh
}

// Wait implements Log. With noSync it blocks only while the disk is so far behind
// that one more reply would put more than MaxExposure at risk.
func (l *Local) Wait(c uint64) error {
	if l.isDurable(c) || l.noSync && l.inTime() {
		return nil
	}
	return l.Sync(c)
}

func (l *Local) inTime() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.pipeline.Err() == nil && time.Since(l.exposed) < MaxExposure
}

func (l *Local) syncUnclaimed() {
	l.mu.Lock()
	l.armed = false
	l.mu.Unlock()
	_ = l.Sync(l.pipeline.Newest()) // a failure is kept and announced by disk.Failure
}

// StopTimer leaves writes that nobody waits for unsynced from now on.
func (l *Local) StopTimer() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.armed = true
	l.timer.Stop()
}

// Age makes the unsynced writes seem older by d, so that a test need not sleep.
func (l *Local) Age(d time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.exposed = l.exposed.Add(-d)
}

// Close implements Log.
func (l *Local) Close() error {
	l.StopTimer()
	return cmp.Or(l.Sync(l.pipeline.Newest()), l.pipeline.Err())
}
