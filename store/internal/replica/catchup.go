package replica

import (
	"sync"
	"sync/atomic"
)

// Barrier lets reads share the work of catching up. One round of that runs at a time, and serves
// every read that had arrived when it began.
type Barrier struct {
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
func (b *Barrier) Now() uint64 { return b.begun.Load() }

// Await returns the outcome of a round that began after the given moment.
func (b *Barrier) Await(moment uint64) error {
	for b.passed.Load() <= moment {
		r := b.join(moment)
		if r == nil {
			break
		}
		if <-r.ended; r.err != nil && r.number > moment {
			return r.err
		}
	}
	return nil
}

// join returns the running round. If there is none, it runs one, unless one that began after
// the moment has just passed, and it then returns nil.
func (b *Barrier) join(moment uint64) *round {
	b.mu.Lock()
	if r := b.running; r != nil || b.passed.Load() > moment {
		b.mu.Unlock()
		return r
	}
	r := &round{number: b.begun.Add(1), ended: make(chan struct{})}
	b.running = r
	b.mu.Unlock()
	if r.err = b.CatchUp(); r.err == nil {
		b.passed.Store(r.number)
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	b.running = nil
	close(r.ended)
	return r
}
