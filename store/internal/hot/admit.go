package hot

import (
	"encoding/binary"
	"math/rand/v2"
)

const (
	ghostSize  = 2
	bucketSize = 4 * ghostSize

	// The ghosts in use grow with the index, and so number about half of the entries.
	slotsPerGhost = 4
)

// ghosts remembers keys that were refused, by 16 bits of their hashes.
type ghosts []byte

// note reports whether hash is among the first n ghosts, and otherwise adds it. It
// replaces one at random, or keys that are read in turn could oust each other for ever.
func (g ghosts) note(hash uint32, n int) (seen bool) {
	bucket := g[bucketSize*home(hash, min(n*ghostSize, len(g))/bucketSize):][:bucketSize]
	for at := 0; at < bucketSize; at += ghostSize {
		if binary.LittleEndian.Uint16(bucket[at:]) == uint16(hash) {
			return true
		}
	}
	binary.LittleEndian.PutUint16(bucket[ghostSize*rand.IntN(bucketSize/ghostSize):], uint16(hash))
	return false
}

// Admits reports whether a record that a read has missed should be Put. It is
// admitted if there is room, or if its key was refused a short while ago.
func (c *Cache) Admits(key []byte, hash uint32, size int) bool {
	if c.mapping == nil {
		return false
	}
	span := align(keyAt + len(key) + size)
	hasSlot := !c.index.full() || c.index.canGrow()
	return hasSlot && (c.fits(span) || c.live+span < len(c.ring)/2) || c.ghosts.note(hash, c.index.slots/slotsPerGhost)
}
