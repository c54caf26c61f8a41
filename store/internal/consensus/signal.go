package consensus

import "sync/atomic"

// signal wakes those who wait for something to change.
type signal struct{ waiting atomic.Pointer[chan struct{}] }

// next returns a channel that the next notify closes. Call it before looking.
func (s *signal) next() <-chan struct{} {
	for {
		if c := s.waiting.Load(); c != nil {
			return *c
		}
		s.waiting.CompareAndSwap(nil, new(make(chan struct{})))
	}
}

func (s *signal) notify() {
	if c := s.waiting.Swap(nil); c != nil {
		close(*c)
	}
}
