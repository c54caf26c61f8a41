package store

import (
	"errors"
	"fmt"
	"runtime"
	"sync"

	"github.com/cairn-kv/cairn/store/internal/consensus"
)

// A request joins a bundle only while their keys and values stay within bundleSize.
const bundleSize = 256 << 10

// bundle is requests that go to the leader in one call. A call costs several times
// what a write does, so those of clients that are ready together share one.
type bundle struct {
	requests []forwarded
	size     int

	answered chan struct{}
	replies  []forwardedReply
	err      error
}

// outbox holds the bundle that is still open. Whoever began a bundle sends it, and
// any number may be on their way.
type outbox struct {
	mu   sync.Mutex
	open *bundle
}

func (o *outbox) join(request forwarded) (b *bundle, at int) {
	size := 0
	if c := request.Change; c != nil {
		size = len(c.Key) + len(c.Value)
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.open == nil || o.open.size+size > bundleSize {
		o.open = &bundle{answered: make(chan struct{})}
	}
	b = o.open
	b.requests, b.size = append(b.requests, request), b.size+size
	return b, len(b.requests) - 1
}

func (o *outbox) seal(b *bundle) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if o.open == b {
		o.open = nil
	}
}

// forward makes a request of the leader, once.
func (m *Member) forward(request forwarded) (forwardedReply, error) {
	b, at := m.outbox.join(request)
	if at == 0 {
		runtime.Gosched()
		m.outbox.seal(b)
		b.replies, b.err = consensus.Ask[[]forwarded, []forwardedReply](m.group, forwardCall, b.requests)
		close(b.answered)
	}
	switch <-b.answered; {
	case errors.Is(b.err, consensus.ErrNotSent):
		return forwardedReply{}, ErrNoLeader
	case b.err != nil:
		return forwardedReply{}, fmt.Errorf("%w: %w", ErrUnconfirmed, b.err)
	case len(b.replies) != len(b.requests):
		return forwardedReply{}, fmt.Errorf("%w: the leader's answer is malformed", ErrUnconfirmed)
	}
	return b.replies[at], b.replies[at].Error.received()
}

// answerBundle may take the requests in any order, since each of their clients is
// waiting. Those that may wait for the disk, or for room, do so side by side.
func (m *Member) answerBundle(requests []forwarded) []forwardedReply {
	replies := make([]forwardedReply, len(requests))
	var slow sync.WaitGroup
	for i, request := range requests {
		if c := request.Change; i == len(requests)-1 || c != nil && c.Blind() && m.db.space.refusal.Load() == nil {
			replies[i] = m.answer(request)
		} else {
			slow.Go(func() { replies[i] = m.answer(request) })
		}
	}
	slow.Wait()
	m.announce()
	return replies
}
