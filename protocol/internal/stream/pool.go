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
// The others wait in the kernel's buffers, and their senders behind those.
const largeBudget = 12 << 20

// Pool lends buffers and scratch items to the Streams of one server.
type Pool struct {
	buffers [maxPooledBits + 1]sync.Pool // of *[]byte, by the log of their size
	items   sync.Pool
	budget  *semaphore.Weighted
}

// NewPool returns an empty Pool.
func NewPool() *Pool { return &Pool{budget: semaphore.NewWeighted(largeBudget)} }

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

func (p *Pool) getItem() *store.Item {
	if it, ok := p.items.Get().(*store.Item); ok {
		return it
	}
	return new(store.Item)
}

func (p *Pool) putItem(it *store.Item) {
	if cap(it.Value) <= maxPooled {
		p.items.Put(it)
	}
}

// buffer is a Stream's own bytes, or a loan in their place.
type buffer struct {
	bytes []byte
	own   []byte
	loan  *[]byte
}

// borrow switches to a loan of at least size bytes that begins with keep.
func (b *buffer) borrow(p *Pool, size int, keep []byte) {
	loan := p.getBytes(size)
	copy(*loan, keep)
	b.release(p)
	b.loan, b.bytes = loan, *loan
}

func (b *buffer) release(p *Pool) {
	if b.loan != nil {
		p.putBytes(b.loan)
	}
	b.loan, b.bytes = nil, b.own
}
