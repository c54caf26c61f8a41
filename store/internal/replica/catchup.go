package replica

import (
	"sync"
	"sync/atomic"
)

// CatchUps lets consistent reads share the work of catching up. One round of that runs at a time, and serves
// every read that had arrived when it began.
type CatchUps struct {
	CatchUp func() error

	begun, passed atomic.Uint64 // the numbers of rounds

	mu      sync.Mutex
	running *round
}

type round struct {
	number uint64
	ended  chan struct{}
	err    error
}

// Now names this moment, for Await.
func (c *CatchUps) Now() uint64 { return c.begun.Load() }

// Await returns the outcome of a round that began after the given moment.
func (c *CatchUps) Await(moment uint64) error {
	for c.passed.Load() <= moment {
		r := c.join(moment)
		if r == nil {
			break
		}
		<-r.ended
		if r.err != nil && r.number > moment {
			return r.err
		}
	}
	return nil
}

// join returns the running round. If there is none, it runs one, unless one that began after
// the moment has just passed, and it then returns nil.
func (c *CatchUps) join(moment uint64) *round {
	c.mu.Lock()
	if r := c.running; r != nil || c.passed.Load() > moment {
		c.mu.Unlock()
		return r
	}
	r := &round{number: c.begun.Add(1), ended: make(chan struct{})}
	c.running = r
	c.mu.Unlock()
	r.err = c.CatchUp()
	if r.err == nil {
		c.passed.Store(r.number)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.running = nil
	close(r.ended)
	return r
}
