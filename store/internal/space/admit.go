package space

import (
	"fmt"
	"sync/atomic"
	"time"

	"github.com/cairn-kv/cairn/store/internal/datadir"
)

// setWrites puts a decision about writes into force.
func (m *Monitor) setWrites(writes Writes) {
	if writes == m.Writes() {
		return
	}
	atCap := fmt.Errorf("%w: the data has reached max-disk of %d MiB, so raise that or delete items", ErrNoSpace, m.config.Dir.Budget.MaxDisk>>20)
	next := &refusal{writes: writes, lifted: make(chan struct{})}
	switch writes {
	case Admit:
		next = nil
	case Slow:
		next.timeout = evictionTimeout
	case AwaitCompaction:
		next.timeout = compactionTimeout
	case AwaitEviction:
		next.timeout, next.err = evictionTimeout, atCap
	case RefuseAtCap:
		next.err = atCap
	case RefuseDiskFull:
		next.err = fmt.Errorf("%w: the disk is full, so free some or delete items", ErrNoSpace)
	}
	old := m.refusal.Swap(next)
	if old != nil {
		close(old.lifted)
	}
	if writes >= RefuseAtCap {
		m.config.Logger.Warn("refusing writes", "reason", next.err.Error())
	} else if old != nil && old.writes >= RefuseAtCap {
		m.config.Logger.Info("accepting writes again")
	}
}

// setStall puts a decision about commits into force.
func (m *Monitor) setStall(d Decision) {
	current := m.stall.Load()
	switch {
	case d.Stall && current == nil:
		m.Stalls.Add(1)
		m.stall.Store(&stall{time.Now(), make(chan struct{})})
	case !d.Stall && current != nil:
		m.stall.Store(nil)
		close(current.lifted)
	}
	if table := m.config.Dir.DamagedTable(); d.Blocked && table != nil {
		err := fmt.Errorf("cannot take writes, since the index cannot be compacted: %w", table)
		if m.blocked.Swap(&err) == nil {
			m.config.Logger.Error("refusing writes", "reason", err.Error())
		}
	} else if m.blocked.Swap(nil) != nil {
		m.config.Logger.Info("accepting writes again")
	}
}

// Blocked returns why writes must be refused, if damage keeps compactions from catching up.
func (m *Monitor) Blocked() error {
	if err := m.blocked.Load(); err != nil {
		return *err
	}
	return nil
}

// AdmitWrite returns why a write of size bytes must be refused, after waiting for room if some
// is being made. The caller holds no lock.
func (m *Monitor) AdmitWrite(size int) error {
	if err := m.Blocked(); err != nil || m.refusal.Load() == nil {
		return err
	}
	defer addTimeSince(&m.SlowedMicros, time.Now())
	for r := m.refusal.Load(); r != nil; r = m.refusal.Load() {
		timeout := r.timeout
		if r.writes == Slow {
			timeout = min(timeout, m.pacer.reserve(time.Now(), size))
		}
		if timeout == 0 {
			return r.err
		}
		select {
		case <-r.lifted:
		case <-m.life.Done():
			return datadir.ErrClosed
		case <-time.After(timeout):
			return r.err
		}
	}
	return nil
}

// AdmitCommit holds a commit back during a stall. Once writes are refused it does not, since only
// removals are left then.
func (m *Monitor) AdmitCommit() {
	current := m.stall.Load()
	if current == nil || m.Blocked() != nil {
		return
	}
	defer addTimeSince(&m.StallMicros, time.Now())
	select {
	case <-current.lifted:
	case <-time.After(compactionTimeout):
	}
}

// BeginStall counts one of Pebble's own, in which a commit waits for a flush. It returns what ends that.
func (m *Monitor) BeginStall() (end func()) {
	m.Stalls.Add(1)
	start := time.Now()
	return func() { addTimeSince(&m.StallMicros, start) }
}

func addTimeSince(micros *atomic.Uint64, start time.Time) {
	micros.Add(uint64(time.Since(start).Microseconds()))
}
