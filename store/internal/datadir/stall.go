package datadir

import (
	"fmt"
	"sync/atomic"
	"time"
)

const (
	// With this many sublevels in L0, each commit waits for compactions, up to stallPatience.
	stallSublevels = 24
	stallPatience  = time.Second

	// A stall that has lasted so long beside a damaged table is taken to be for good.
	blockedAfter = 3 * time.Second
)

// Stalls holds commits back while compactions are behind.
type Stalls struct {
	// These also count the waits for a flush. The owner may zero them.
	Count, Micros atomic.Uint64

	since   atomic.Int64 // of such a wait, in Unix microseconds
	current atomic.Pointer[stall]
	blocked atomic.Pointer[error]
}

type stall struct {
	began  time.Time
	lifted chan struct{}
}

func (s *Stalls) begin() {
	s.Count.Add(1)
	s.since.Store(time.Now().UnixMicro())
}

func (s *Stalls) end() { s.Micros.Add(uint64(max(0, time.Now().UnixMicro()-s.since.Load()))) }

// admit lets commits through once writes are refused, since only removals are left then.
func (s *Stalls) admit() {
	current := s.current.Load()
	if current == nil || s.blocked.Load() != nil {
		return
	}
	start := time.Now()
	select {
	case <-current.lifted:
	case <-time.After(stallPatience):
	}
	s.Micros.Add(uint64(time.Since(start).Microseconds()))
}

// NoteSublevels must be told of those in L0 after each flush and compaction, and once a second.
// Calls must not overlap.
func (d *Dir) NoteSublevels(sublevels int) {
	s := &d.Stalls
	current := s.current.Load()
	switch behind := sublevels >= stallSublevels; {
	case behind && current == nil:
		s.Count.Add(1)
		current = &stall{time.Now(), make(chan struct{})}
	case !behind && current != nil:
		close(current.lifted)
		current = nil
	}
	s.current.Store(current)
	if table := d.damaged.first(); current == nil || table == nil || time.Since(current.began) < blockedAfter {
		if s.blocked.Swap(nil) != nil {
			d.logger.Info("accepting writes again")
		}
	} else if err := fmt.Errorf("cannot take writes, since the index cannot be compacted: %w", table); s.blocked.Swap(&err) == nil {
		d.logger.Error("refusing writes", "reason", err.Error())
	}
}

// Blocked returns why writes must be refused, if damage keeps compactions from catching up.
func (d *Dir) Blocked() error {
	if err := d.Stalls.blocked.Load(); err != nil {
		return *err
	}
	return nil
}
