package hot

import (
	"encoding/binary"
	"sync/atomic"
)

const (
	slotSize     = 8
	initialSlots = 512
)

// A pointer is a key's hash and its entry's place in the ring. Zero is an
// empty slot.
type pointer uint64

func pointerTo(hash uint32, offset int) pointer { return pointer(hash)<<32 | pointer(offset+1) }
func (p pointer) hash() uint32                  { return uint32(p >> 32) }
func (p pointer) offset() int                   { return int(uint32(p)) - 1 }

// index is a linear-probing table of pointers. It uses only as much of its
// memory as it needs, so a lightly filled cache stays dense in the CPU's.
type index struct {
	memory []byte
	slots  int
	count  int
	shared atomic.Int64 // slots, for Prefetch
}

func (x *index) reset(slots int) {
	x.slots, x.count = min(slots, len(x.memory)/slotSize), 0
	x.shared.Store(int64(x.slots))
	clear(x.memory[:x.slots*slotSize])
}

func (x *index) full() bool    { return x.count >= x.slots/4*3 }
func (x *index) canGrow() bool { return x.slots < len(x.memory)/slotSize }

func home(hash uint32, slots int) int { return int(uint64(hash) * uint64(slots) >> 32) }

func (x *index) home(hash uint32) int { return home(hash, x.slots) }

func (x *index) next(slot int) int {
	slot++
	if slot == x.slots {
		return 0
	}
	return slot
}

func (x *index) get(slot int) pointer {
	return pointer(binary.LittleEndian.Uint64(x.memory[slot*slotSize:]))
}

func (x *index) set(slot int, p pointer) {
	binary.LittleEndian.PutUint64(x.memory[slot*slotSize:], uint64(p))
}

// probe returns the first slot on hash's path that holds want.
func (x *index) probe(hash uint32, want pointer) int {
	slot := x.home(hash)
	for x.get(slot) != want {
		slot = x.next(slot)
	}
	return slot
}

// slotOf finds an entry that is known to be in the index.
func (x *index) slotOf(hash uint32, offset int) int {
	return x.probe(hash, pointerTo(hash, offset))
}

func (x *index) insert(hash uint32, offset int) {
	x.set(x.probe(hash, 0), pointerTo(hash, offset))
	x.count++
}

// remove empties a slot and shifts later pointers back, so that no probe
// meets a gap before its key.
func (x *index) remove(gap int) {
	for slot := x.next(gap); x.get(slot) != 0; slot = x.next(slot) {
		p := x.get(slot)
		if x.distance(x.home(p.hash()), slot) >= x.distance(gap, slot) {
			x.set(gap, p)
			gap = slot
		}
	}
	x.set(gap, 0)
	x.count--
}

func (x *index) distance(from, to int) int {
	if to < from {
		to += x.slots
	}
	return to - from
}
