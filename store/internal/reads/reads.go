// Package reads remembers which keys have been read lately, for eviction from the disk.
// It reaches far beyond the hot tier, at two bytes a key.
//
// A key has a slot in a bucket of four, with 14 bits of its hash and a count of up to
// three reads. Eviction spends one read each time that it spares the key. A key that
// finds its bucket full takes a read from each of the others, and the place of one that
// has none left. So the counts of keys that are gone fade away by themselves.
//
// A Filter is safe for concurrent use. A read that races with another may go uncounted.
package reads

import (
	"math/bits"
	"sync/atomic"
)

const (
	slotBits  = 16
	countBits = 2
	maxCount  = 1<<countBits - 1
	slotMask  = 1<<slotBits - 1

	oneEach = 0x0001_0001_0001_0001
)

// Filter counts reads by the hash of their key.
type Filter struct{ buckets []atomic.Uint64 }

// New returns a Filter of about size bytes.
func New(size int64) *Filter { return &Filter{make([]atomic.Uint64, max(1, size/8))} }

// find returns a hash's bucket, its content, and the shift of the hash's slot or -1.
func (f *Filter) find(hash uint64) (bucket *atomic.Uint64, slots uint64, shift int) {
	i, _ := bits.Mul64(hash, uint64(len(f.buckets)))
	bucket = &f.buckets[i]
	slots = bucket.Load()
	for shift = 0; shift < 64; shift += slotBits {
		if slot := slots >> shift & slotMask; slot&^maxCount == tagOf(hash) && slot&maxCount > 0 {
			return bucket, slots, shift
		}
	}
	return bucket, slots, -1
}

func tagOf(hash uint64) uint64 { return hash & slotMask &^ maxCount }

func freeSlot(slots uint64) int {
	for shift := 0; shift < 64; shift += slotBits {
		if slots>>shift&maxCount == 0 {
			return shift
		}
	}
	return -1
}

// Note counts a read.
func (f *Filter) Note(hash uint64) {
	bucket, slots, shift := f.find(hash)
	if shift >= 0 {
		if slots>>shift&maxCount < maxCount {
			bucket.CompareAndSwap(slots, slots+1<<shift)
		}
		return
	}
	next := slots
	shift = freeSlot(next)
	if shift < 0 {
		next -= oneEach
		shift = freeSlot(next)
	}
	if shift >= 0 {
		next = next&^(slotMask<<shift) | (tagOf(hash)|1)<<shift
	}
	bucket.CompareAndSwap(slots, next)
}

// Has reports whether the key has a read to spend.
func (f *Filter) Has(hash uint64) bool {
	_, _, shift := f.find(hash)
	return shift >= 0
}

// Spend takes one read from the key, and reports whether it had any.
func (f *Filter) Spend(hash uint64) bool {
	bucket, slots, shift := f.find(hash)
	if shift >= 0 {
		bucket.CompareAndSwap(slots, slots-1<<shift)
	}
	return shift >= 0
}
