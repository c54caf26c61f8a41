package consensus

import (
	"slices"
	"sync"
)

const (
	// maxLogFactor is how far past Config.LogSize the log may grow for a site that is catching up.
	maxLogFactor = 16

	marksPerLog = 64
)

// ruler knows about how many bytes of the log lie after an entry, so that a trim need not read it.
type ruler struct {
	grain int64 // the least distance between marks

	mu    sync.Mutex
	total int64
	marks []offset
}

// offset is how many bytes had been added before the entry at index.
type offset struct {
	index uint64
	bytes int64
}

func (r *ruler) add(index uint64, size int) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if n := len(r.marks); n == 0 || r.total-r.marks[n-1].bytes >= r.grain {
		r.marks = append(r.marks, offset{index, r.total})
	}
	r.total += int64(size)
}

func (r *ruler) remove(first, last uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.marks = slices.DeleteFunc(r.marks, func(m offset) bool { return first <= m.index && m.index <= last })
}

// beyond returns a recent entry that is not within the last size bytes, or 0.
func (r *ruler) beyond(size int64) uint64 {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, m := range slices.Backward(r.marks) {
		if r.total-m.bytes >= size {
			return m.index - 1
		}
	}
	return 0
}

// lastUnneeded returns the newest entry that may go, or 0. The slowest follower has
// the entries up to its index, and that one is needed too, for its term.
func (r *ruler) lastUnneeded(size int64, slowest uint64) uint64 {
	spare := max(slowest, 1) - 1
	return max(min(r.beyond(size), spare), r.beyond(maxLogFactor*size))
}

// trim keeps the log near Config.LogSize. It is due when the log has grown by a
// quarter of that, or when a follower for which it grew long has caught up.
func (g *Group) trim() {
	r, l, size := g.run.Load(), g.logs, g.config.LogSize
	due := l.appended.Load() >= size/4 || l.ruler.lastUnneeded(2*size, r.peers.slowest()) > l.dropped
	if !due || r.await(r.Snapshot()) != nil {
		return // Raft says why, unless there was nothing to do
	}
	l.appended.Store(0)
	if last := min(l.ruler.lastUnneeded(size, r.peers.slowest()), l.settled.Load()); last > 0 {
		l.dropped = last
		_ = l.dropUpTo(last) // a failure of the log ends the site
	}
}
