// Package space decides what to do about room, on the disk and under its cap.
//
// [Decide] is the whole policy. It goes from what is in use to what should happen: whether writes
// are admitted, slowed or refused, and whether the crawler collects or evicts. Everything else
// only carries a [Decision] out.
//
// A [Monitor] measures and decides after each flush, compaction and segment, and once a second,
// so a write only loads a pointer. Package disk deals with a disk that fills all the same.
package space

import (
	"context"
	"errors"
	"fmt"
	"math"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/throttle"
)

// A write waits at most so long for eviction or for a compaction, and a commit for a stall to end.
const (
	evictionTimeout   = 30 * time.Second
	compactionTimeout = time.Second
)

// ErrNoSpace is wrapped by every refusal for lack of room.
var ErrNoSpace = errors.New("out of disk space")

// Config describes what a Monitor watches.
type Config struct {
	Dir      *datadir.Dir
	Throttle *throttle.Throttle
	Logger   hclog.Logger

	// Follows gives Figures.Follows.
	Follows func() bool

	// OnMeasure is told of each measurement, one at a time, while the Dir is in use.
	OnMeasure func(State)
}

// State is the outcome of a measurement.
type State struct {
	Tables, Log int64
	Decision
}

// Monitor watches one data directory.
type Monitor struct {
	// These count the time that writes have waited for room, and the stalls of commits. The
	// owner may zero them.
	SlowedMicros, Stalls, StallMicros atomic.Uint64

	config  Config
	wake    chan struct{}
	changed chan struct{}
	life    context.Context
	stop    context.CancelFunc
	watcher sync.WaitGroup

	mu        sync.Mutex // serialises measuring
	state     State
	signalled State // as it was at the latest signal on changed

	pacer   pacer
	free    atomic.Int64
	refusal atomic.Pointer[refusal] // nil while writes are admitted
	stall   atomic.Pointer[stall]   // nil unless Decision.Stall is set
	blocked atomic.Pointer[error]   // nil unless Decision.Blocked is set
}

// refusal holds a write back for up to timeout, and then answers it with err, which may be nil.
type refusal struct {
	writes  Writes
	timeout time.Duration
	err     error
	lifted  chan struct{}
}

type stall struct {
	began  time.Time
	lifted chan struct{}
}

// NewMonitor returns a Monitor that admits everything until it is started.
func NewMonitor() *Monitor {
	m := &Monitor{wake: make(chan struct{}, 1), changed: make(chan struct{}, 1)}
	m.life, m.stop = context.WithCancel(context.Background())
	return m
}

// Start measures now, and from now on. Others fill and free the disk too, so it does
// not wait to be woken.
func (m *Monitor) Start(c Config) {
	m.config = c
	m.Measure()
	m.watcher.Go(func() {
		for tick := time.Tick(time.Second); ; m.Measure() {
			select {
			case <-m.life.Done():
				return
			case <-m.wake:
			case <-tick:
			}
		}
	})
}

// Wake asks for a measurement. It does not block.
func (m *Monitor) Wake() { signal(m.wake) }

func signal(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Stop ends the measuring, and releases the writes that wait for room.
func (m *Monitor) Stop() { m.stop() }

// Life ends with Stop.
func (m *Monitor) Life() context.Context { return m.life }

// Wait returns once Stop has taken effect.
func (m *Monitor) Wait() { m.watcher.Wait() }

// Changed delivers a signal, to one receiver, after the State has changed.
func (m *Monitor) Changed() <-chan struct{} { return m.changed }

// Measure measures and decides now.
func (m *Monitor) Measure() State {
	m.mu.Lock()
	defer m.mu.Unlock()
	_ = m.config.Dir.Use(func(db *pebble.DB) error { // a closed one keeps its last figures
		f := m.figures(db.Metrics())
		d := Decide(f)
		if d.Writes != RefuseDiskFull && !m.config.Dir.Guard.Ballast.Keep(d.Ballast) {
			f.FoundFull = true
			d = Decide(f)
		}
		m.state = State{f.Tables, f.Log, d}
		m.pacer.setRoom(d.Room)
		m.setWrites(d.Writes)
		m.setStall(d)
		m.config.Throttle.Allow(d.MayRest)
		m.config.OnMeasure(m.state)
		m.signalChange()
		return nil
	})
	return m.state
}

// diskFigures returns the settings, and those figures that can be had at once.
func (m *Monitor) diskFigures() Figures {
	d := m.config.Dir
	f := Figures{
		Cap: d.Budget.MaxDisk, Memtable: d.Budget.Memtable(), Segment: d.SegmentSize, Evict: d.Budget.Evict,
		Free: math.MaxInt64, FoundFull: d.Guard.RecentlyFull(),
	}
	if disk, err := d.Guard.FS.GetDiskUsage(d.Path); err == nil {
		f.Free = int64(disk.AvailBytes)
		m.free.Store(f.Free)
	}
	if folder := d.LogFolder(); folder != "" {
		if disk, err := d.Guard.FS.GetDiskUsage(folder); err == nil {
			f.Free = min(f.Free, int64(disk.AvailBytes))
		}
	}
	return f
}

func (m *Monitor) figures(metrics *pebble.Metrics) Figures {
	f, log := m.diskFigures(), m.config.Dir.Log
	f.Before, f.Follows = m.state.Writes, m.config.Follows()
	f.Tables, f.Log, f.Unflushed = int64(metrics.Table.Local.LiveSize), log.Size(), log.Unflushed()
	if f.Evict {
		f.Pinned = log.Pinned()
	}
	f.Sublevels, f.Memtables = int(metrics.Levels[0].Sublevels), int(metrics.MemTable.Count)
	f.DamagedTable = m.config.Dir.DamagedTable() != nil
	if s := m.stall.Load(); s != nil {
		f.StalledFor = time.Since(s.began)
	}
	if metrics.Compact.NumInProgress > 0 {
		f.Compacting = metrics.Levels[0].TablesSize
		below := metrics.Levels[1:]
		if base := slices.IndexFunc(below, func(l pebble.LevelMetrics) bool { return l.TablesSize > 0 }); base >= 0 {
			f.Compacting += below[base].TablesSize
		}
	}
	return f
}

// signalChange passes over the log's growth within a segment, or a receiver that measures
// would never rest.
func (m *Monitor) signalChange() {
	now, before := m.state, m.signalled
	grown := now.Log - before.Log
	same := now.Tables == before.Tables && now.Writes == before.Writes && now.Crowded == before.Crowded
	if !same || grown < 0 || grown >= m.config.Dir.SegmentSize/2 {
		m.signalled = now
		signal(m.changed)
	}
}

// Free returns the bytes that the data directory's file system had free.
func (m *Monitor) Free() int64 { return m.free.Load() }

// Writes returns the latest decision about them.
func (m *Monitor) Writes() Writes {
	if r := m.refusal.Load(); r != nil {
		return r.writes
	}
	return Admit
}

// DiskFull reports whether writes are refused for lack of room on the disk, or are about to be. It does not
// wait for a measurement.
func (m *Monitor) DiskFull() bool { return m.Writes() == RefuseDiskFull || m.diskFigures().diskFull() }

// DiskLow reports whether the disk is near to being full.
func (m *Monitor) DiskLow() bool {
	f := m.diskFigures()
	return m.DiskFull() || f.Free < 2*f.reserve()
}

// CheckMove refuses to write size bytes again unless the disk has room for them, or the
// ballast has with room to spare. A write to the log that finds none holds up all others.
func (m *Monitor) CheckMove(size int64) error {
	if size-m.config.Dir.Guard.Ballast.Size()/2 > m.diskFigures().Free {
		return fmt.Errorf("%w: the disk has no room to move values, so free some or delete more items", ErrNoSpace)
	}
	return nil
}

// ShrinkBallast keeps only as much as is needed now, unless room is short.
func (m *Monitor) ShrinkBallast() {
	if !m.Measure().Full() {
		m.config.Dir.Guard.Ballast.Drop()
		m.Measure()
	}
}
