package vlog

import (
	"hash/maphash"
	"math/bits"
	"sync/atomic"
)

// With more than maxKeysPerWord, over a tenth of the absent keys would pass.
const maxKeysPerWord = 12

// keyFilter is a Bloom filter of keys, which answers with one read of memory.
type keyFilter struct {
	seed  maphash.Seed
	words []atomic.Uint64
	keys  atomic.Int64 // about how many it has
}

func newKeyFilter(words int64) *keyFilter {
	return &keyFilter{seed: maphash.MakeSeed(), words: make([]atomic.Uint64, words)}
}

func (f *keyFilter) locate(key []byte) (word *atomic.Uint64, mask uint64) {
	h := maphash.Bytes(f.seed, key)
	i, _ := bits.Mul64(h, uint64(len(f.words)))
	return &f.words[i], 1<<(h&63) | 1<<(h>>6&63) | 1<<(h>>12&63) | 1<<(h>>18&63)
}

// add does nothing to a nil filter.
func (f *keyFilter) add(key []byte) {
	if f == nil {
		return
	}
	if word, mask := f.locate(key); word.Load()&mask != mask {
		word.Or(mask)
		f.keys.Add(1)
	}
}

// mayHave never denies a key that has been added. A nil filter knows nothing, and so denies none.
func (f *keyFilter) mayHave(key []byte) bool {
	if f == nil {
		return true
	}
	word, mask := f.locate(key)
	return word.Load()&mask == mask
}

// MayHave reports whether Pebble may have an item under key, and whether that is more than
// a guess. It never denies one that a finished Commit has written.
//
// It spares most absent keys a search of a memtable and of each level, and those are half of the
// reads of a cache. Its filter cannot forget a key. So each Count builds the next one, from the keys
// that it meets and those that are written meanwhile.
func (s *Store) MayHave(key []byte) (may, informed bool) {
	f := s.indexer.keys.Load()
	if f == nil || f.keys.Load() > maxKeysPerWord*int64(len(f.words)) {
		return true, false
	}
	return f.mayHave(key), true
}
