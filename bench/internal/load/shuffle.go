package load

import "math/bits"

// A shuffle is a fixed random order of the keys, computed rather than stored.
type shuffle uint64

// The orders are unrelated, so that a fill does not favour the popular keys.
const (
	byPopularity shuffle = 0x9e3779b97f4a7c15
	forFilling   shuffle = 0xc2b2ae3d27d4eb4f
)

// key returns the key at a position, which must be below keys.
func (s shuffle) key(position, keys int) int {
	width := bits.Len(uint(keys - 1))
	x, mask := uint64(position), uint64(1)<<width-1
	// Each step permutes the numbers of that width, so repeating the steps until
	// the result is a key permutes the keys.
	for {
		for round := range 4 {
			x = (x + uint64(s)>>(8*round)) * 0xbf58476d1ce4e5b9 & mask
			x ^= x >> (width/2 + 1)
		}
		if x < uint64(keys) {
			return int(x)
		}
	}
}
