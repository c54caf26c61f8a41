// Package throttle keeps background work from taking the processors that clients'
// reads need.
//
// Background work is a range change of many steps, a sweep, a compaction that was
// asked for, and the writing of tables while any of those goes on. Go cannot give a
// goroutine a low priority, so such work rests instead, after every millisecond or so.
//
// It runs at full speed while few clients are reading. Package space says which kinds of
// it may rest, since writes can depend on them.
package throttle

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Throttled work rests restFactor times as long as it ran, up to maxRest.
	restFactor = 6
	maxRest    = 20 * time.Millisecond

	// Clients are busy from this many reads a second for each processor, which is
	// about a seventh of what it can serve. That is judged once in a window.
	busyReads = 5000
	window    = 20 * time.Millisecond

	// Background work counts as going on for this long after its latest piece.
	workMemory = 250 * time.Millisecond
)

// Work is a set of kinds of background work.
type Work uint32

// The kinds of background work.
const (
	Scans       Work = 1 << iota // sweeps, range changes and bases
	HoldingRoom                  // work that keeps room from coming back until it ends
	Tables                       // flushes and compactions
)

// Throttle paces the background work of one store.
type Throttle struct {
	// Reads counts clients' reads so far.
	Reads func() uint64

	mayRest    atomic.Uint32
	compacting atomic.Int32
	workedAt   atomic.Pointer[time.Time]

	mu       sync.Mutex
	lookedAt time.Time
	reads    uint64 // then
	busy     bool
}

// Busy reports whether clients are reading so much that other work should rest.
func (t *Throttle) Busy() bool { return t.judge(time.Now(), t.Reads) }

func (t *Throttle) judge(now time.Time, countReads func() uint64) (busy bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if passed := now.Sub(t.lookedAt); passed >= window {
		reads := countReads()
		t.busy = reads > t.reads && float64(reads-t.reads) > passed.Seconds()*busyReads*float64(runtime.GOMAXPROCS(0))
		t.lookedAt, t.reads = now, reads
	}
	return t.busy
}

// Allow lets the given kinds of work rest, and no others.
func (t *Throttle) Allow(mayRest Work) { t.mayRest.Store(uint32(mayRest)) }

// Rest follows a piece of background work. The caller holds nothing that a client needs.
func (t *Throttle) Rest(kind Work, worked time.Duration) {
	if kind != Tables {
		t.workedAt.Store(new(time.Now()))
	} else if at := t.workedAt.Load(); t.compacting.Load() == 0 && (at == nil || time.Since(*at) >= workMemory) {
		return // these tables are the clients' own writes
	}
	if Work(t.mayRest.Load())&kind != 0 && t.Busy() {
		time.Sleep(min(restFactor*worked, maxRest))
	}
}

// Compacting runs a compaction that was asked for.
func (t *Throttle) Compacting(compact func() error) error {
	t.compacting.Add(1)
	defer t.compacting.Add(-1)
	return compact()
}

// Yield lets other goroutines and other threads run, if any are waiting. It is for
// work that holds others up, and so cannot rest.
func Yield() {
	runtime.Gosched()
	yieldThread()
}
