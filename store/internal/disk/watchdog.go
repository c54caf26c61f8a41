package disk

import (
	"fmt"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
)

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

// Tick must be called once a second.
func (g *Guard) Tick() {
	w, age := &g.watchdog, uint32(StuckTicks)
	for now := w.now.Add(1); age > 0 && w.pending[int(now-age)%len(w.pending)].Load() == 0; {
		age--
	}
	switch w.slow.Store(age >= SlowTicks); {
	case age < StuckTicks:
	case g.RecentlyFull():
		_ = g.Fail(fmt.Errorf("the disk has been full for %d s, and the ballast is used up: free some room", StuckTicks)) // Err reports it
	case g.OutOfFiles():
		_ = g.Fail(fmt.Errorf("no file descriptor has been free for %d s: raise the limit with ulimit -n", StuckTicks))
	default:
		_ = g.Fail(fmt.Errorf("the disk has not answered for %d s", StuckTicks))
	}
}

// Slow reports whether a file operation has been going on for SlowTicks.
func (g *Guard) Slow() bool { return g.watchdog.slow.Load() }

// watchedFile shows its reads and syncs to the watchdog.
type watchedFile struct {
	vfs.File
	watchdog *watchdog
}

func (f watchedFile) ReadAt(p []byte, offset int64) (int, error) {
	defer f.watchdog.begin().Add(-1)
	return f.File.ReadAt(p, offset)
}

func (f watchedFile) Sync() error {
	defer f.watchdog.begin().Add(-1)
	return f.File.Sync()
}

func (f watchedFile) SyncData() error {
	defer f.watchdog.begin().Add(-1)
	return f.File.SyncData()
}

func (f watchedFile) SyncTo(length int64) (fullSync bool, err error) {
	defer f.watchdog.begin().Add(-1)
	return f.File.SyncTo(length)
}
