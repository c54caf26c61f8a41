package store

import (
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

const (
	// Under a cap, writes stop at fullPercent of it, which leaves room for the
	// memtables, and go on at roomPercent.
	fullPercent = 92
	roomPercent = 88

	// Writes also pause while the next compaction of the top levels, whose output
	// lies beside its input, would take the directory past this.
	peakPercent = 106

	// On any disk, writes stop while less than reserveMemtables are free. That
	// room is for flushes, deletes and the compactions that give space back.
	reserveMemtables = 8

	// The ballast is minBallast, and enough besides to replay the log at a start.
	minBallast = 4 << 20

	// evictionPatience is how long a write waits for eviction to make room.
	evictionPatience = 30 * time.Second

	// compactionPatience is how long it waits for that compaction.
	compactionPatience = time.Second
)

// Usage is the disk space that a DB takes.
type Usage struct {
	// Tables and Logs are the bytes in table files and write-ahead logs. A
	// compaction in progress, or a backup, takes more for a while.
	Tables, Logs int64

	// Full is set while writes are refused or held back for lack of space.
	Full bool
}

// space decides whether there is room for writes. It measures after each flush
// and compaction, so a write only loads a pointer.
type space struct {
	wake     chan struct{}
	changed  chan struct{} // for the crawler
	stop     chan struct{}
	stopOnce sync.Once
	watcher  sync.WaitGroup

	mu    sync.Mutex // serialises measuring
	state shortage
	usage Usage

	free    atomic.Int64
	refusal atomic.Pointer[refusal] // nil while there is room
}

// shortage is what stands in the way of writes, from least to most.
type shortage uint8

const (
	noShortage shortage = iota
	compactionDue
	capReached
	diskFull
)

// refusal holds a write back for up to patience, and then answers it with err,
// which may be nil.
type refusal struct {
	patience time.Duration
	err      error
	lifted   chan struct{}
}

func newSpace() *space {
	return &space{wake: make(chan struct{}, 1), changed: make(chan struct{}, 1), stop: make(chan struct{})}
}

func signal(c chan<- struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// watchSpace also looks every second, since others fill and free the disk too.
func (db *DB) watchSpace() {
	tick := time.NewTicker(time.Second)
	defer tick.Stop()
	for {
		select {
		case <-db.space.stop:
			return
		case <-db.space.wake:
		case <-tick.C:
		}
		db.Usage()
	}
}

// Usage measures the DB's disk space.
func (db *DB) Usage() Usage {
	s := db.space
	s.mu.Lock()
	defer s.mu.Unlock()
	_ = db.reading(func(pdb *pebble.DB) error { // a closed DB keeps its last figures
		m := pdb.Metrics()
		db.pace.behind.Store(m.Levels[0].Sublevels > maxPacedSublevels || m.MemTable.Count > 2)
		before := s.usage
		s.usage.Tables, s.usage.Logs = int64(m.Table.Local.LiveSize), db.dir.guard.LogBytes()
		db.setShortage(db.judgeSpace(m))
		db.filters.judge(pdb, s.usage.Tables, db.options.cacheSize())
		if s.usage.Full = s.state >= capReached; s.usage.Tables != before.Tables || s.usage.Full != before.Full {
			signal(s.changed)
		}
		return nil
	})
	return s.usage
}

// UsageChanged delivers a signal, to one receiver, after Usage has changed.
func (db *DB) UsageChanged() <-chan struct{} { return db.space.changed }

// Cap returns Options.MaxDisk and Options.Evict. In a group only the leader evicts.
func (db *DB) Cap() (maxDisk int64, evict bool) {
	return db.options.MaxDisk, db.options.Evict && db.leads()
}

func (db *DB) judgeSpace(m *pebble.Metrics) shortage {
	if !db.keepReserve(int64(m.WAL.Size)) {
		return diskFull
	}
	s, onePercent := db.space, db.options.MaxDisk/100
	used := s.usage.Tables + s.usage.Logs
	top := m.Levels[0].TablesSize
	if base := slices.IndexFunc(m.Levels[1:], func(l pebble.LevelMetrics) bool { return l.TablesSize > 0 }); base >= 0 {
		top += m.Levels[1+base].TablesSize
	}
	switch {
	case onePercent == 0:
	case used >= fullPercent*onePercent, s.state == capReached && used >= roomPercent*onePercent:
		return capReached
	case used+top >= peakPercent*onePercent && m.Compact.NumInProgress > 0:
		return compactionDue
	}
	return noShortage
}

// keepReserve reports whether the file system has room for the reserve and the ballast.
func (db *DB) keepReserve(unflushed int64) bool {
	memtable := db.options.memtableSize()
	reserve, ballast := reserveMemtables*memtable, min(minBallast, 2*memtable)
	if unflushed > ballast/4 {
		ballast += (unflushed/memtable + 1) * memtable
	}
	if db.space.state == diskFull {
		reserve += reserve/4 + ballast
	}
	if disk, err := db.options.fs.GetDiskUsage(db.dir.path); err == nil {
		if db.space.free.Store(int64(disk.AvailBytes)); int64(disk.AvailBytes) < reserve {
			return false
		}
	}
	if folder := db.dir.logs.folder; folder != "" {
		if disk, err := db.options.fs.GetDiskUsage(folder); err == nil && int64(disk.AvailBytes) < reserve {
			return false
		}
	}
	return !db.dir.guard.RecentlyFull() && db.dir.guard.KeepBallast(ballast)
}

func (db *DB) setShortage(state shortage) {
	s, o := db.space, &db.options
	if state == s.state {
		return
	}
	s.state = state
	next := &refusal{lifted: make(chan struct{})}
	switch state {
	case noShortage:
		next = nil
	case compactionDue:
		next.patience = compactionPatience
	case capReached:
		next.err = fmt.Errorf("%w: the data has reached max-disk of %d MiB, so raise that or delete items", ErrNoSpace, o.MaxDisk>>20)
		if o.Evict {
			next.patience = evictionPatience
		}
	case diskFull:
		next.err = fmt.Errorf("%w: the disk is full, so free some or delete items", ErrNoSpace)
	}
	old := s.refusal.Swap(next)
	if old != nil {
		close(old.lifted)
	}
	if next != nil && next.patience == 0 {
		o.Logger.Warn("refusing writes", "reason", next.err.Error())
	} else if old != nil && old.patience == 0 {
		o.Logger.Info("accepting writes again")
	}
}

// awaitRoom returns why a write must be refused, after waiting for room if some
// is being made. The caller holds no lock.
func (s *space) awaitRoom() error {
	for {
		r := s.refusal.Load()
		if r == nil {
			return nil
		}
		if r.patience == 0 {
			return r.err
		}
		select {
		case <-r.lifted:
		case <-s.stop:
			return ErrClosed
		case <-time.After(r.patience):
			return r.err
		}
	}
}
