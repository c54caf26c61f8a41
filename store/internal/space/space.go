// Package space decides whether there is room for writes, on the disk and under its cap.
//
// A [Monitor] measures after each flush, compaction and segment, and once a second, so
// a write only loads a pointer. It refuses writes while a reserve is still free. That reserve is
// for flushes, deletes and the compactions that give space back, so a full store can
// always be emptied. Package disk deals with a disk that fills all the same.
//
// Under a cap with eviction it says when to evict, and slows writes if that falls behind.
package space

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/datadir"
)

const (
	// Under a cap, writes stop at fullPercent of it, which leaves room for the
	// memtables, and go on at roomPercent.
	fullPercent = 92
	roomPercent = 88

	// With eviction, that begins at evictPercent. Writes are slowed from slowPercent, and
	// wait at the cap. Tables count for a tenth more there, since compactions need room.
	evictPercent = 93
	slowPercent  = 96

	// Without it, the crawler hurries from crowdedPercent.
	crowdedPercent = 82

	// Writes also pause while the next compaction of the top levels, whose output
	// lies beside its input, would take the directory past this.
	peakPercent = 106

	// On any disk, writes stop while less than reserveMemtables are free.
	reserveMemtables = 8

	// The ballast is minBallast, and enough besides to flush what a start replays.
	minBallast = 4 << 20

	// evictionPatience is how long a write waits for eviction to make room.
	evictionPatience = 30 * time.Second

	// compactionPatience is how long it waits for that compaction.
	compactionPatience = time.Second
)

// ErrNoSpace is wrapped by every refusal.
var ErrNoSpace = errors.New("out of disk space")

// Usage is store.Usage.
type Usage struct {
	Tables, Logs    int64
	Full            bool
	Crowded, Slowed bool
}

// Config describes what a Monitor watches.
type Config struct {
	Dir    *datadir.Dir
	Evict  bool // whether room will be made under the cap
	Logger hclog.Logger

	// Follows reports whether another site decides what is written and evicted.
	Follows func() bool

	// Wake asks for a measurement.
	Wake <-chan struct{}

	// OnMeasure is told of each, one at a time.
	OnMeasure func(*pebble.Metrics, Usage)
}

// Monitor watches one data directory.
type Monitor struct {
	// SlowedMicros adds up the time that writes have waited for room. The owner may zero it.
	SlowedMicros atomic.Uint64

	config   Config
	changed  chan struct{}
	stop     chan struct{}
	stopOnce sync.Once
	watcher  sync.WaitGroup

	latest atomic.Uint32 // a copy of state

	mu    sync.Mutex // serialises measuring
	state shortage
	usage Usage
	told  Usage // as it was at the latest signal

	pacer   pacer
	free    atomic.Int64
	refusal atomic.Pointer[refusal] // nil while there is room
}

// shortage is what stands in the way of writes, from least to most.
type shortage uint8

const (
	noShortage shortage = iota
	evictionBehind
	compactionDue
	capReached
	diskFull
)

// refusal holds a write back for up to patience, and then answers it with err,
// which may be nil.
type refusal struct {
	patience time.Duration
	err      error
	paced    bool // the pacer says how long
	lifted   chan struct{}
}

// NewMonitor returns a Monitor that has measured nothing yet.
func NewMonitor(c Config) *Monitor {
	return &Monitor{config: c, changed: make(chan struct{}, 1), stop: make(chan struct{})}
}

// Start measures now, and from now on. Others fill and free the disk too, so it does
// not wait to be woken.
func (m *Monitor) Start() {
	m.Measure()
	m.watcher.Go(func() {
		tick := time.NewTicker(time.Second)
		defer tick.Stop()
		for {
			select {
			case <-m.stop:
				return
			case <-m.config.Wake:
			case <-tick.C:
			}
			m.Measure()
		}
	})
}

// Stop ends the measuring, and releases the writes that wait for room.
func (m *Monitor) Stop() { m.stopOnce.Do(func() { close(m.stop) }) }

// Done is closed by Stop.
func (m *Monitor) Done() <-chan struct{} { return m.stop }

// Stopped reports whether Stop has been called.
func (m *Monitor) Stopped() bool {
	select {
	case <-m.stop:
		return true
	default:
		return false
	}
}

// Wait returns once Stop has taken effect.
func (m *Monitor) Wait() { m.watcher.Wait() }

// Measure measures now.
func (m *Monitor) Measure() Usage {
	m.mu.Lock()
	defer m.mu.Unlock()
	_ = m.config.Dir.Use(func(db *pebble.DB) error { // a closed one keeps its last figures
		metrics := db.Metrics()
		m.usage.Tables, m.usage.Logs = int64(metrics.Table.Local.LiveSize), m.config.Dir.Log.Size()
		state := diskFull
		if capState := m.judge(metrics); m.keepReserve() {
			state = capState
		}
		m.setShortage(state)
		m.usage.Full, m.usage.Slowed = m.state >= capReached, m.state > noShortage
		m.config.OnMeasure(metrics, m.usage)
		m.signalChange()
		return nil
	})
	return m.usage
}

// signalChange passes over the log's growth within a segment, or a receiver that measures
// would never rest.
func (m *Monitor) signalChange() {
	same, grown := m.told, m.usage.Logs-m.told.Logs
	if same.Logs = m.usage.Logs; same == m.usage && grown >= 0 && grown < m.config.Dir.SegmentSize/2 {
		return
	}
	m.told = m.usage
	select {
	case m.changed <- struct{}{}:
	default:
	}
}

// CheckMove refuses to write size bytes again unless the disk has room for them, or the
// ballast has with room to spare. A write to the log that finds none holds up all others.
func (m *Monitor) CheckMove(size int64) error {
	d := m.config.Dir
	for _, path := range []string{d.Path, cmp.Or(d.LogFolder(), d.Path)} {
		if disk, err := d.Guard.FS.GetDiskUsage(path); err == nil && size > int64(disk.AvailBytes)+d.Guard.Ballast()/2 {
			return fmt.Errorf("%w: the disk has no room to move values, so free some or delete more items", ErrNoSpace)
		}
	}
	return nil
}

// Changed delivers a signal, to one receiver, after the Usage has changed.
func (m *Monitor) Changed() <-chan struct{} { return m.changed }

// Free returns the bytes that the file system had free.
func (m *Monitor) Free() int64 { return m.free.Load() }

// Short reports whether writes are being held back or refused.
func (m *Monitor) Short() bool { return m.refusal.Load() != nil }

// DiskFull reports whether writes are refused for lack of room on the disk, or are about to be. It does not
// wait for a measurement.
func (m *Monitor) DiskFull() bool {
	return shortage(m.latest.Load()) == diskFull || m.config.Dir.Guard.RecentlyFull() || !m.hasFree(m.reserve())
}

// DiskLow reports whether the disk is near to being full.
func (m *Monitor) DiskLow() bool { return m.DiskFull() || !m.hasFree(2*m.reserve()) }

// AtCap reports whether writes are refused at the cap.
func (m *Monitor) AtCap() bool { return shortage(m.latest.Load()) == capReached && !m.config.Evict }

// judge compares the usage with the cap.
func (m *Monitor) judge(metrics *pebble.Metrics) shortage {
	maxDisk, used := m.config.Dir.Budget.MaxDisk, m.usage.Tables+m.usage.Logs
	if !m.config.Evict {
		m.usage.Crowded = maxDisk > 0 && used >= maxDisk/100*crowdedPercent
		return judgeCap(maxDisk, used, m.state, metrics)
	}
	used += m.usage.Tables / 10
	m.usage.Crowded = used-m.config.Dir.Log.Pinned() >= maxDisk/100*evictPercent
	m.pacer.setRoom(maxDisk - used)
	switch {
	case m.config.Follows(): // its log has more dead data than the leader's, and that holds up no write
	case used >= maxDisk:
		return capReached
	case used >= maxDisk/100*slowPercent:
		return evictionBehind
	}
	return noShortage
}

func judgeCap(maxDisk, used int64, before shortage, m *pebble.Metrics) shortage {
	onePercent, top := maxDisk/100, m.Levels[0].TablesSize
	if base := slices.IndexFunc(m.Levels[1:], func(l pebble.LevelMetrics) bool { return l.TablesSize > 0 }); base >= 0 {
		top += m.Levels[1+base].TablesSize
	}
	switch {
	case onePercent == 0:
	case used >= fullPercent*onePercent, before == capReached && used >= roomPercent*onePercent:
		return capReached
	case used+top >= peakPercent*onePercent && m.Compact.NumInProgress > 0:
		return compactionDue
	}
	return noShortage
}

func (m *Monitor) reserve() int64 {
	return reserveMemtables*m.config.Dir.Budget.Memtable() + m.config.Dir.SegmentSize
}

// keepReserve reports whether the file system has room for the reserve and the ballast.
func (m *Monitor) keepReserve() bool {
	d := m.config.Dir
	memtable := d.Budget.Memtable()
	reserve, ballast := m.reserve(), min(minBallast, 2*memtable)
	if unflushed := d.Log.Unflushed(); unflushed > ballast/4 {
		ballast += min(unflushed/memtable+1, 2) * memtable
	}
	if m.state == diskFull {
		reserve += reserve/4 + ballast
	}
	return m.hasFree(reserve) && !d.Guard.RecentlyFull() && d.Guard.KeepBallast(ballast)
}

// hasFree reports whether so many bytes are free, in the log's folder too.
func (m *Monitor) hasFree(size int64) bool {
	d := m.config.Dir
	if disk, err := d.Guard.FS.GetDiskUsage(d.Path); err == nil {
		if m.free.Store(int64(disk.AvailBytes)); int64(disk.AvailBytes) < size {
			return false
		}
	}
	if folder := d.LogFolder(); folder != "" {
		if disk, err := d.Guard.FS.GetDiskUsage(folder); err == nil && int64(disk.AvailBytes) < size {
			return false
		}
	}
	return true
}

func (m *Monitor) setShortage(state shortage) {
	if state == m.state {
		return
	}
	m.state = state
	m.latest.Store(uint32(state))
	next := &refusal{lifted: make(chan struct{})}
	switch state {
	case noShortage:
		next = nil
	case evictionBehind:
		next.paced, next.patience = true, evictionPatience
	case compactionDue:
		next.patience = compactionPatience
	case capReached:
		next.err = fmt.Errorf("%w: the data has reached max-disk of %d MiB, so raise that or delete items", ErrNoSpace, m.config.Dir.Budget.MaxDisk>>20)
		if m.config.Evict {
			next.patience = evictionPatience
		}
	case diskFull:
		next.err = fmt.Errorf("%w: the disk is full, so free some or delete items", ErrNoSpace)
	}
	old := m.refusal.Swap(next)
	if old != nil {
		close(old.lifted)
	}
	if next != nil && next.patience == 0 {
		m.config.Logger.Warn("refusing writes", "reason", next.err.Error())
	} else if old != nil && old.patience == 0 {
		m.config.Logger.Info("accepting writes again")
	}
}

// AwaitRoom returns why a write of size bytes must be refused, after waiting for room if some
// is being made. The caller holds no lock.
func (m *Monitor) AwaitRoom(size int) error {
	if !m.Short() {
		return nil
	}
	defer func(start time.Time) { m.SlowedMicros.Add(uint64(time.Since(start).Microseconds())) }(time.Now())
	for {
		r := m.refusal.Load()
		if r == nil {
			return nil
		}
		if r.patience == 0 {
			return r.err
		}
		patience := r.patience
		if r.paced {
			if patience = min(patience, m.pacer.reserve(time.Now(), size)); patience == 0 {
				return nil
			}
		}
		select {
		case <-r.lifted:
		case <-m.stop:
			return datadir.ErrClosed
		case <-time.After(patience):
			return r.err
		}
	}
}
