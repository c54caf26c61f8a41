package forward

import (
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/replica"
)

const (
	callName = "forward"

	// A request joins a bundle only while their sizes stay within bundleSize.
	bundleSize = 256 << 10
)

// bundle is requests that go to the leader in one call. A call costs several times
// what a write does, so those of clients that are ready together share one.
type bundle[Request, Reply any] struct {
	requests []Request
	size     int

	answered chan struct{}
	replies  []Reply
	err      error
}

// Outbox holds the bundle that is still open. Whoever began a bundle sends it, and
// any number may be on their way.
type Outbox[Request, Reply any] struct {
	call func([]Request) ([]Reply, error)

	mu   sync.Mutex
	open *bundle[Request, Reply]
}

// NewOutbox returns this site's Outbox, and has answer serve those of the others. It may
// take the requests in any order, since each of their clients is waiting. Those for which
// quick is false may wait for the disk, or for room, and do so side by side.
func NewOutbox[Request, Reply any](r *replica.Replica, answer func(Request) Reply, quick func(Request) bool) *Outbox[Request, Reply] {
	consensus.Handle(r.Group, callName, func(requests []Request) []Reply {
		replies := make([]Reply, len(requests))
		var slow sync.WaitGroup
		for i, request := range requests {
			if i == len(requests)-1 || quick(request) {
				replies[i] = answer(request)
			} else {
				slow.Go(func() { replies[i] = answer(request) })
			}
		}
		slow.Wait()
		r.Announce()
		return replies
	})
	return &Outbox[Request, Reply]{call: func(requests []Request) ([]Reply, error) {
		return consensus.Ask[[]Request, []Reply](r.Group, callName, requests)
	}}
}

func (o *Outbox[Request, Reply]) join(request Request, size int) (b *bundle[Request, Reply], at int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.open == nil || o.open.size+size > bundleSize {
		o.open = &bundle[Request, Reply]{answered: make(chan struct{})}
	}
	b = o.open
	b.requests = append(b.requests, request)
	b.size += size
	return b, len(b.requests) - 1
}

func (o *Outbox[Request, Reply]) seal(b *bundle[Request, Reply]) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.open == b {
		o.open = nil
	}
}

// Send makes a request of about size bytes of the leader, once.
func (o *Outbox[Request, Reply]) Send(request Request, size int) (reply Reply, err error) {
	b, at := o.join(request, size)
	if at == 0 {
		runtime.Gosched()
		o.seal(b)
		b.replies, b.err = o.call(b.requests)
		close(b.answered)
	}
	<-b.answered
	switch {
	case errors.Is(b.err, consensus.ErrNotSent):
		return reply, replica.ErrNoLeader
	case b.err != nil:
		return reply, fmt.Errorf("%w: %w", replica.ErrUnconfirmed, b.err)
	case len(b.replies) != len(b.requests):
		return reply, fmt.Errorf("%w: the leader's answer is malformed", replica.ErrUnconfirmed)
	}
	return b.replies[at], nil
}
