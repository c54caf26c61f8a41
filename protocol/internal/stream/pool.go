package stream

import (
	"context"
	"math/bits"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/cairn-kv/cairn/store"
)

// maxPooled is the largest buffer worth keeping. It holds the longest line and
// a value of the default limit.
const (
	maxPooledBits = 22
	maxPooled     = 1 << maxPooledBits
)

// largeBudget is the bytes of large requests that are received and run at once.
// The others wait in the kernel's buffers, and their senders behind those. A
// request that follows a large reply counts as large too.
const largeBudget = 4 << 20

// largeKept is how many scratch items for large values are kept for reuse.
const largeKept = 4

// Pool supplies buffers and scratch items to the Streams of one server.
type Pool struct {
	buffers [maxPooledBits + 1]sync.Pool // of *[]byte, by the log of their size
	items   sync.Pool
	large   chan *store.Item // those with room for more than burstSize
	budget  *semaphore.Weighted
}

// NewPool returns an empty Pool.
func NewPool() *Pool {
	return &Pool{budget: semaphore.NewWeighted(largeBudget), large: make(chan *store.Item, largeKept)}
}

// takeShare waits for a turn. Every holder is either running its request or about
// to give its share up.
func (p *Pool) takeShare(size int) int64 {
	share := min(int64(size), largeBudget/2)
	_ = p.budget.Acquire(context.Background(), share) // only its context can fail it
	return share
}

func (p *Pool) getBytes(size int) *[]byte {
	if size <= maxPooled {
		class := bits.Len(uint(size - 1))
		if b, ok := p.buffers[class].Get().(*[]byte); ok {
			return b
		}
		size = 1 << class
	}
	b := make([]byte, size)
	return &b
}

func (p *Pool) putBytes(b *[]byte) {
	if len(*b) <= maxPooled {
		p.buffers[bits.Len(uint(len(*b)-1))].Put(b)
	}
}

// getItem returns a large item only on request. Otherwise every client that waits
// for the disk would come to hold one.
func (p *Pool) getItem(large bool) *store.Item {
	if large {
		select {
		case it := <-p.large:
			return it
		default:
		}
	}
	if it, ok := p.items.Get().(*store.Item); ok {
		return it
	}
	return new(store.Item)
}

func (p *Pool) putItem(it *store.Item) {
	switch size := cap(it.Value); {
	case size <= burstSize:
		p.items.Put(it)
	case size <= maxPooled:
		select {
		case p.large <- it:
		default:
		}
	}
}

// buffer is a Stream's own bytes, or larger ones from the Pool in their place.
type buffer struct {
	bytes    []byte
	own      []byte
	borrowed *[]byte
}

// borrow switches to at least size bytes from the Pool, and copies keep to their start.
func (b *buffer) borrow(p *Pool, size int, keep []byte) {
	borrowed := p.getBytes(size)
	copy(*borrowed, keep)
	b.release(p)
	b.borrowed, b.bytes = borrowed, *borrowed
}

func (b *buffer) release(p *Pool) {
	if b.borrowed != nil {
		p.putBytes(b.borrowed)
	}
	b.borrowed, b.bytes = nil, b.own
}
