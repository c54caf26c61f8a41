package disk

import "sync/atomic"

// A file operation that has lasted SlowTicks makes the store unready, and one that has lasted
// StuckTicks fails it. They are ticks of a second, and not times, so that a process that was
// suspended does not blame the disk.
const (
	SlowTicks  = 5
	StuckTicks = 60
)

// watchdog counts the file operations in progress, by the tick in which each began.
type watchdog struct {
	now     atomic.Uint32
	pending [64]atomic.Int32
	slow    atomic.Bool
}

// begin returns a count to lower when the operation ends.
func (w *watchdog) begin() *atomic.Int32 {
	count := &w.pending[int(w.now.Load())%len(w.pending)]
	count.Add(1)
	return count
}

// tick reports whether an operation has lasted StuckTicks.
func (w *watchdog) tick() (stuck bool) {
	now := w.now.Add(1)
	age := uint32(StuckTicks)
	for age > 0 && w.pending[int(now-age)%len(w.pending)].Load() == 0 {
		age--
	}
	w.slow.Store(age >= SlowTicks)
	return age == StuckTicks
}
