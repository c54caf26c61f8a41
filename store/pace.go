package store

import (
	"runtime"
	"sync"
	"sync/atomic"
	"time"
)

const (
	// Paced work rests paceRest times as long as it ran, up to maxPaceRest.
	paceRest    = 6
	maxPaceRest = 20 * time.Millisecond

	// Clients are busy from this many reads a second for each processor, which is
	// about a seventh of what it can serve. That is judged once in paceWindow.
	busyReads  = 5000
	paceWindow = 20 * time.Millisecond

	// Upkeep counts as going on for this long after its latest piece.
	upkeepMemory = 250 * time.Millisecond

	// A step holds off writers, so it cannot rest. It gives way after this many items.
	itemsPerTurn = 64

	// With more sublevels in L0 than this, compactions are too far behind to rest.
	maxPacedSublevels = 8
)

// pacer keeps upkeep from taking the processors that clients' reads need. Upkeep
// is a range change of many steps, a sweep, a compaction that was asked for, and
// the writing of tables while any of those goes on. Go cannot give a goroutine a
// low priority, so such work rests instead, after every millisecond or so. With
// few clients reading it runs at full speed.
type pacer struct {
	compacting atomic.Int32
	behind     atomic.Bool
	upkeepAt   atomic.Pointer[time.Time]

	mu       sync.Mutex
	lookedAt time.Time
	reads    uint64 // tier.reads then
	busy     bool
}

// Busy reports whether clients are reading so much that other work should make way.
func (db *DB) Busy() bool { return db.pace.judge(time.Now(), db.tier.reads) }

func (p *pacer) judge(now time.Time, countReads func() uint64) (busy bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if passed := now.Sub(p.lookedAt); passed >= paceWindow {
		reads := countReads()
		p.busy = reads > p.reads && float64(reads-p.reads) > passed.Seconds()*busyReads*float64(runtime.GOMAXPROCS(0))
		p.lookedAt, p.reads = now, reads
	}
	return p.busy
}

// rest follows a piece of upkeep. The caller holds nothing that a client needs.
func (db *DB) rest(worked time.Duration) {
	now := time.Now()
	db.pace.upkeepAt.Store(&now)
	db.restIfBusy(worked)
}

// restFromTables follows the writing of a piece of a table.
func (db *DB) restFromTables(worked time.Duration) {
	p := &db.pace
	if at := p.upkeepAt.Load(); !p.behind.Load() && (p.compacting.Load() > 0 || at != nil && time.Since(*at) < upkeepMemory) {
		db.restIfBusy(worked)
	}
}

func (db *DB) restIfBusy(worked time.Duration) {
	if db.Busy() && db.space.refusal.Load() == nil {
		time.Sleep(min(paceRest*worked, maxPaceRest))
	}
}

// giveWay lets other goroutines and other threads run, if any are waiting.
func (db *DB) giveWay() {
	if db.Busy() {
		runtime.Gosched()
		yieldThread()
	}
}
