package stream

import (
	"math/bits"
	"sync"

	"github.com/cairn-kv/cairn/store"
)

// maxPooled is the largest buffer worth keeping. It holds the longest line and
// a value of the default limit.
const (
	maxPooledBits = 22
	maxPooled     = 1 << maxPooledBits
)

// Pool lends buffers and scratch items to the Streams of one server. The zero
// value is ready to use.
type Pool struct {
	buffers [maxPooledBits + 1]sync.Pool // of *[]byte, by the log of their size
	items   sync.Pool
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
