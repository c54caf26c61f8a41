package space

import (
	"sync"
	"time"
)

// pacer spreads writes over time while eviction is behind. Each may go once those before
// it have had their time, at a rate that would use up the room that is left in a horizon.
// So writes slow smoothly to the pace of eviction, and none waits for a whole step of it.
type pacer struct {
	mu   sync.Mutex
	room int64
	next time.Time
}

const (
	horizon = 4 * time.Second

	// A shorter wait is left to a later write, since a sleep would overshoot it.
	minWait = time.Millisecond
)

// setRoom is told how many bytes are left. What was charged at the old rate is forgiven
// if that has risen.
func (p *pacer) setRoom(room int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if room > p.room {
		p.next = time.Time{}
	}
	p.room = max(room, 1)
}

// reserve returns how long a write of size bytes must wait.
func (p *pacer) reserve(now time.Time, size int) time.Duration {
	p.mu.Lock()
	defer p.mu.Unlock()
	wait := max(0, p.next.Sub(now))
	p.next = now.Add(wait + time.Duration(float64(horizon)*min(1, float64(size)/float64(p.room))))
	if wait < minWait {
		return 0
	}
	return wait
}
