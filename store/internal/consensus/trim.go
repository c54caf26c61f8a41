package consensus

import "time"

// maxLogFactor is how far past Config.LogSize the log may grow for a site that is catching up.
const maxLogFactor = 16

// lastUnneeded returns the newest entry that may go, or 0. The slowest follower has
// the entries up to its index, and that one is needed too, for its term.
func (l *logStore) lastUnneeded(size int64, slowest uint64) uint64 {
	spare := max(slowest, 1) - 1
	return max(min(l.index.beyond(size), spare), l.index.beyond(maxLogFactor*size))
}

func (l *logStore) noteGrowth(size int64) {
	if l.appended.Add(size) >= l.group.config.LogSize/4 {
		select {
		case l.grown <- struct{}{}:
		default:
		}
	}
}

// keepTrimming runs until Close. A trim takes several syncs, so it rests a little after each.
func (g *Group) keepTrimming() {
	for pause(g.life, Tick/2) == nil {
		select {
		case <-g.logs.grown:
		case <-time.After(4 * Tick):
		case <-g.life.Done():
			return
		}
		g.trim()
	}
}

// trim keeps the log near Config.LogSize. It is due when the log has grown by a
// quarter of that, or when a follower for which it grew long has caught up.
func (g *Group) trim() {
	r, l, size := g.run.Load(), g.logs, g.config.LogSize
	appended := l.appended.Load()
	due := appended >= size/4 || l.lastUnneeded(2*size, r.peers.slowest()) > l.state.Load().Dropped
	if !due {
		return
	}
	if err := r.await(r.Snapshot()); err != nil {
		return // Raft says why, unless there was nothing to do
	}
	l.appended.Add(-appended)
	if last := min(l.lastUnneeded(size, r.peers.slowest()), l.snapshotIndex()); last > l.state.Load().Dropped {
		_ = l.dropUpTo(last) // a failure of the log ends the site
	}
}
