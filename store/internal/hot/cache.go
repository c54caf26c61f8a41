// Package hot is one shard of the hot tier: a byte-bounded cache of records
// that keeps the recently used ones.
//
// Entries lie back to back in a ring, newest at the head. Room is made at the
// tail, where an entry that was used since it last passed moves to the head
// and any other is dropped. This second-chance rule approximates LRU with no
// list to update on a hit and no fragmentation to manage.
//
// A record that was only read displaces others only if it was also missed a short
// while before. So a scan, which asks for each key once, leaves the cache as it was.
//
// The ring and its index share one anonymous mapping outside the Go heap. The
// collector therefore neither scans them nor counts them when it sizes the
// heap, and pages cost memory only once they are touched.
//
// A Cache is not safe for concurrent use.
package hot

import (
	"bytes"
	"fmt"

	"golang.org/x/sys/unix"
)

// The limits of one Cache's size. The index addresses the ring with 32 bits.
const (
	MinSize = 512
	MaxSize = 1<<32 - 1
)

const (
	indexShare = 8 // the index and the ghosts get 1/indexShare of the memory
	entryShare = 3 // one entry may take 1/entryShare of the ring

	// A Put spares at most this much at the tail, so that a ring full of
	// used entries cannot stall it.
	maxSpared      = 64
	maxSparedBytes = 1 << 20
)

// Meta is what the cache keeps beside a record.
type Meta struct {
	Commit   uint64 // the commit that wrote the record
	Accessed uint32 // Unix seconds
	Fetched  bool
}

// Usage describes a Cache's contents.
type Usage struct {
	Entries    int
	Bytes      int
	IndexSlots int
	IndexBytes int
}

// Cache maps keys of up to 255 bytes to records. Callers supply each key's
// hash, which they have already computed to pick the shard.
type Cache struct {
	mapping []byte
	ring    []byte
	index   index
	ghosts  ghosts

	head, tail int
	used       int // bytes from tail to head, dead entries included
	live       int // bytes in live entries
}

// New returns a cache that occupies at most size bytes.
func New(size int64) (*Cache, error) {
	if size < MinSize || size > MaxSize {
		return nil, fmt.Errorf("hot tier shard of %d bytes is outside %d to %d", size, MinSize, int64(MaxSize))
	}
	mapping, memory, err := allocate(int(size))
	if err != nil {
		return nil, fmt.Errorf("map %d bytes for the hot tier: %w", size, err)
	}
	split := align(len(memory) / indexShare)
	end := len(memory) &^ (alignment - 1)
	slotsAt := align(split / (1 + slotsPerGhost*slotSize/ghostSize))
	c := &Cache{mapping: mapping, ring: memory[split:end], index: index{memory: memory[slotsAt:split]}, ghosts: memory[:slotsAt]}
	c.Clear()
	return c, nil
}

// Close returns the memory. Afterwards the cache is empty and stays empty.
func (c *Cache) Close() error {
	mapping := c.mapping
	if mapping == nil {
		return nil
	}
	*c = Cache{}
	return unix.Munmap(mapping)
}

// Clear drops every entry.
func (c *Cache) Clear() {
	c.head, c.tail, c.used, c.live = 0, 0, 0, 0
	c.index.reset(initialSlots)
}

// Usage reports what the cache holds.
func (c *Cache) Usage() Usage {
	return Usage{Entries: c.index.count, Bytes: c.live, IndexSlots: c.index.slots, IndexBytes: c.index.slots * slotSize}
}

// Get returns the entry for key, or nil. It is valid until the next call that
// changes the cache.
func (c *Cache) Get(key []byte, hash uint32) Entry {
	_, e := c.find(key, hash)
	return e
}

// Remove drops the entry for key, if there is one.
func (c *Cache) Remove(key []byte, hash uint32) {
	if slot, e := c.find(key, hash); e != nil {
		c.drop(slot, e)
	}
}

// Put makes header followed by data the record for key, and returns how many
// other entries it evicted. A record too large to keep only removes the old one.
func (c *Cache) Put(key []byte, hash uint32, header, data []byte, m Meta) (evicted int) {
	span := align(keyAt + len(key) + len(header) + len(data))
	if slot, e := c.find(key, hash); e != nil {
		if span <= e.span() && span > e.span()/2 {
			e.fill(header, data, m)
			e[marksAt] |= markUsed
			return 0
		}
		c.drop(slot, e)
	}
	if span > len(c.ring)/entryShare {
		return 0
	}
	if c.index.full() && c.index.canGrow() {
		c.growIndex()
	}
	evicted = c.makeRoom(span)
	at := c.claim(span)
	e := Entry(c.ring[at : at+span])
	e.init(key, hash)
	e.fill(header, data, m)
	c.index.insert(hash, at)
	c.live += span
	return evicted
}

func (c *Cache) entryAt(at int) Entry {
	e := Entry(c.ring[at:])
	return e[:e.span()]
}

func (c *Cache) find(key []byte, hash uint32) (slot int, e Entry) {
	if c.index.count == 0 {
		return 0, nil
	}
	for slot = c.index.home(hash); ; slot = c.index.next(slot) {
		p := c.index.get(slot)
		if p == 0 {
			return 0, nil
		}
		if p.hash() == hash {
			if e := c.entryAt(p.offset()); bytes.Equal(e.key(), key) {
				return slot, e
			}
		}
	}
}

func (c *Cache) drop(slot int, e Entry) {
	c.index.remove(slot)
	e[marksAt] = 0
	c.live -= e.span()
}

// makeRoom advances the tail until claim(span) can succeed and the index has
// a free slot.
func (c *Cache) makeRoom(span int) (evicted int) {
	spared, sparedBytes := 0, 0
	for c.index.full() || !c.fits(span) {
		from := c.tail
		e := c.entryAt(from)
		c.tail = (from + len(e)) % len(c.ring)
		c.used -= len(e)
		if e[marksAt]&markLive == 0 {
			continue
		}
		slot := c.index.slotOf(e.hash(), from)
		// While the ring is mostly dead space, nothing needs to go.
		roomy := c.live < len(c.ring)/2 && !c.index.full()
		if (e[marksAt]&markUsed != 0 || roomy) && spared < maxSpared && sparedBytes < maxSparedBytes {
			spared, sparedBytes = spared+1, sparedBytes+len(e)
			e[marksAt] &^= markUsed
			to := c.claim(len(e))
			c.index.set(slot, pointerTo(e.hash(), to))
			copy(c.ring[to:], e)
			continue
		}
		c.drop(slot, e)
		evicted++
	}
	return evicted
}

func (c *Cache) fits(span int) bool { return len(c.ring)-c.used >= span+c.padding(span) }

// padding is the space wasted at the ring's end if span bytes are claimed:
// entries never wrap.
func (c *Cache) padding(span int) int {
	if rest := len(c.ring) - c.head; rest < span {
		return rest
	}
	return 0
}

func (c *Cache) claim(span int) (at int) {
	if pad := c.padding(span); pad > 0 {
		Entry(c.ring[c.head:]).initPadding()
		c.used += pad
		c.head = 0
	}
	at = c.head
	c.head = (at + span) % len(c.ring)
	c.used += span
	return at
}

// growIndex doubles the index in place and refills it from the ring.
func (c *Cache) growIndex() {
	c.index.reset(2 * c.index.slots)
	for at, left := c.tail, c.used; left > 0; {
		e := c.entryAt(at)
		if e[marksAt]&markLive != 0 {
			c.index.insert(e.hash(), at)
		}
		at, left = (at+len(e))%len(c.ring), left-len(e)
	}
}
