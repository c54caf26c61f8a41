package store

import (
	"errors"
	"fmt"
	"runtime"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

const (
	// syncDelay is how long a write that nobody waits for stays unsynced.
	syncDelay = 25 * time.Millisecond

	// maxExposure is the most that a crash may lose under NoSync.
	maxExposure = 100 * time.Millisecond

	maxBatchSize = 1 << 20
)

// commitLog is group commit. Every effect joins the one open batch, whose
// number is the effect's Commit. A batch then passes two stages:
//
//	applied: Pebble has it, so reads and scans of Pebble see it
//	durable: the write-ahead log is synced past it
//
// Batches pass each stage whole and in order, so what survives a crash is a
// prefix of the effects.
//
// There is no committer goroutine. Whoever needs a stage performs it for
// everyone: the first waiter applies the open batch and syncs, and those who
// arrive meanwhile fill the next batch, which one of them syncs in turn. A lone
// client so pays no hand-over, and a crowd shares each fsync. A timer does the
// same for writes that nobody waits for.
//
// The stages are separate because a scan or a cold read needs only the first,
// which takes no I/O. What such a read sees may not be durable, so it returns a
// Commit like any write.
//
// On a member of a group the stages are one, which type ledger explains.
//
// A failure is final: nothing becomes durable after it.
type commitLog struct {
	db        *pebble.DB
	guard     *disk.Guard // knows of failures
	ledger    *ledger     // nil on a single server
	onSync    func(time.Duration, int)
	batchSize int // a writer that finds the open batch this large applies it

	applied atomic.Uint64
	durable atomic.Uint64
	full    atomic.Bool
	written atomic.Uint64 // effects applied

	applyMu sync.Mutex // keeps batches in order; taken before mu

	mu      sync.Mutex
	synced  sync.Cond // signals the end of a sync
	open    *pebble.Batch
	number  Commit // of the open batch
	syncing bool
	covered uint64 // effects that the latest sync covered
	crowded bool   // whether that sync had more than one new effect
	timer   *time.Timer
	armed   bool
	// exposed is the time of the oldest effect that is not durable, and fresh
	// that of the oldest since the latest sync began. Zero means none.
	exposed, fresh time.Time

	batches, effects, syncs, syncMicros atomic.Uint64
}

func newCommitLog(dir directory, o Options) *commitLog {
	l := &commitLog{
		db: dir.db, guard: dir.guard, onSync: o.OnSync,
		// Pebble gives a batch of half a memtable a memtable of its own.
		batchSize: int(min(maxBatchSize, o.memtableSize()/8)),
		open:      dir.db.NewBatch(),
		number:    1,
	}
	l.synced.L = &l.mu
	l.timer = time.AfterFunc(time.Hour, l.syncUnclaimed)
	l.timer.Stop()
	return l
}

// add puts the effects that write makes into the open batch.
func (l *commitLog) add(write func(*pebble.Batch) error) (Commit, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.addLocked(write)
}

// errBatchFull asks a writer to call makeRoom and try again.
var errBatchFull = errors.New("the open batch is full")

// addIfRoom is add for writers that run side by side. Many of them may have
// passed makeRoom together, each with a large value.
func (l *commitLog) addIfRoom(write func(*pebble.Batch) error) (Commit, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.full.Load() {
		return 0, errBatchFull
	}
	return l.addLocked(write)
}

func (l *commitLog) addLocked(write func(*pebble.Batch) error) (Commit, error) {
	if err := l.failure(); err != nil {
		return 0, err
	}
	if l.ledger != nil && !l.ledger.leading {
		return 0, ErrNoLeader
	}
	if err := write(l.open); err != nil {
		return 0, l.fail(err) // the batch may hold half of the effects
	}
	if l.open.Len() >= l.batchSize {
		l.full.Store(true)
	}
	if l.ledger != nil {
		signal(l.ledger.wake)
		return l.number, nil
	}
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
	return l.number, nil
}

// makeRoom bounds the open batch. A flood of writes that nobody waits for is
// so slowed to the pace at which Pebble takes them.
func (l *commitLog) makeRoom() error {
	if !l.full.Load() {
		return nil
	}
	_, err := l.applyAll()
	return err
}

// newest returns the Commit of the latest effect.
func (l *commitLog) newest() Commit {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.newestLocked()
}

func (l *commitLog) newestLocked() Commit {
	if l.open.Empty() {
		return l.number - 1
	}
	return l.number
}

// applyAll makes every effect so far visible in Pebble, and returns the newest.
func (l *commitLog) applyAll() (Commit, error) {
	c := l.newest()
	return c, l.apply(c)
}

// apply returns once Pebble shows c.
func (l *commitLog) apply(c Commit) error {
	if uint64(c) <= l.applied.Load() {
		return nil
	}
	if l.ledger != nil {
		return l.ledger.settle(c)
	}
	l.applyMu.Lock()
	defer l.applyMu.Unlock()
	if uint64(c) <= l.applied.Load() {
		return nil
	}
	batch, number, err := l.seal()
	if err != nil {
		return err
	}
	l.count(batch.Count())
	if err := batch.Commit(pebble.NoSync); err != nil {
		return l.fail(err)
	}
	l.applied.Store(uint64(number))
	return batch.Close()
}

// seal takes the open batch and opens the next.
func (l *commitLog) seal() (*pebble.Batch, Commit, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.failure(); err != nil {
		return nil, 0, err
	}
	batch, number := l.sealLocked()
	return batch, number, nil
}

func (l *commitLog) sealLocked() (*pebble.Batch, Commit) {
	batch, number := l.open, l.number
	l.open, l.number = l.db.NewBatch(), number+1
	l.full.Store(false)
	return batch, number
}

func (l *commitLog) count(effects uint32) {
	l.batches.Add(1)
	l.effects.Add(uint64(effects))
	l.written.Add(uint64(effects))
}

func (l *commitLog) countSync(took time.Duration, effects int) {
	l.syncs.Add(1)
	l.syncMicros.Add(uint64(took.Microseconds()))
	if l.onSync != nil {
		l.onSync(took, effects)
	}
}

func (l *commitLog) isDurable(c Commit) bool { return uint64(c) <= l.durable.Load() }

// sync returns once c is durable.
func (l *commitLog) sync(c Commit) error {
	if l.ledger != nil {
		return l.ledger.confirm(c)
	}
	if l.isDurable(c) {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if c > l.newestLocked() {
		return fmt.Errorf("commit %d was not issued by this store", c)
	}
	for !l.isDurable(c) {
		switch {
		case l.failure() != nil:
			return l.failure()
		case l.syncing:
			l.synced.Wait()
		default:
			l.leadSync()
		}
	}
	return nil
}

// leadSync makes every effect so far durable. It releases mu while it works.
func (l *commitLog) leadSync() {
	l.syncing, l.fresh = true, time.Time{}
	l.mu.Unlock()
	if l.crowded {
		// Lets clients that are ready to run join this fsync, those in other processes too.
		runtime.Gosched()
		yieldThread()
		runtime.Gosched()
	}
	_, err := l.applyAll()
	covered, written := l.applied.Load(), l.written.Load()
	if err == nil {
		start := time.Now()
		// Pebble is not told of a failure, so that it does not end the process.
		err = l.guard.SyncLog(func() error { return l.db.LogData(nil, pebble.Sync) })
		l.countSync(time.Since(start), int(written-l.covered))
		l.covered, l.crowded = written, written-l.covered > 1
	}
	l.mu.Lock()
	l.syncing = false
	l.synced.Broadcast()
	if err != nil {
		_ = l.fail(err) // the caller finds it in failure
		return
	}
	l.durable.Store(covered)
	if l.isDurable(l.newestLocked()) {
		l.fresh = time.Time{}
	}
	l.exposed = l.fresh
}

// syncIfOverdue is the wait under NoSync. It blocks only while the disk is so
// far behind that one more reply would put more than maxExposure at risk.
func (l *commitLog) syncIfOverdue(c Commit) error {
	if l.isDurable(c) {
		return nil
	}
	l.mu.Lock()
	inTime := l.failure() == nil && time.Since(l.exposed) < maxExposure
	l.mu.Unlock()
	if inTime {
		return nil
	}
	return l.sync(c)
}

func (l *commitLog) syncUnclaimed() {
	l.mu.Lock()
	l.armed = false
	c := l.newestLocked()
	l.mu.Unlock()
	_ = l.sync(c) // a failure is kept and announced by the guard
}

func (l *commitLog) fail(cause error) error {
	_ = l.guard.Fail(cause) // failure returns it
	return l.failure()
}

func (l *commitLog) failure() error {
	if err := l.guard.Err(); err != nil {
		return fmt.Errorf("write to disk failed: %w", err)
	}
	return nil
}

// close makes everything durable. The caller has stopped all writers.
func (l *commitLog) close() error {
	l.timer.Stop()
	if err := l.sync(l.newest()); err != nil {
		return err
	}
	return l.failure()
}
