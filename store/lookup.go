package store

import (
	"errors"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
)

const (
	filterBitsPerKey = 10

	// The last level's filters may take 1/filterShare of Pebble's cache.
	filterShare = 4

	// After a key that was not there, a shard's next wariness misses use those filters.
	wariness = 16
)

// filters says whether the Bloom filters of the last level, which holds most keys, are
// worth reading. They answer for an absent key five times as fast as its block would.
// But they slow the finding of a key that is there, and once they outgrow the cache,
// each read would load a whole table's filter.
type filters struct {
	fit      atomic.Bool
	judgedAt int64 // the size of the tables then; under space.mu
}

func (f *filters) judge(pdb *pebble.DB, tablesSize, cacheSize int64) {
	if tablesSize == f.judgedAt { // so an empty store does without
		return
	}
	levels, err := pdb.SSTables()
	if err != nil {
		return // the old verdict is a fair guess
	}
	var keys uint64
	for _, tables := range levels {
		for i := range tables {
			n := tables[i].TableStats.NumEntries
			if n == 0 {
				return // Pebble has yet to count them
			}
			keys += n
		}
	}
	f.judgedAt = tablesSize
	f.fit.Store(keys*filterBitsPerKey/8 <= uint64(cacheSize/filterShare))
}

// lookUp copies a key's item from Pebble.
func lookUp(pdb *pebble.DB, key []byte, dst *Item, lastLevelFilters bool) (found bool, err error) {
	name := appendItemKey(make([]byte, 0, 1+len(key)), key)
	if lastLevelFilters {
		return seekItem(pdb, name, dst)
	}
	record, closer, err := pdb.Get(name)
	if errors.Is(err, pebble.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, itemError(key, err)
	}
	return true, errors.Join(copyRecord(key, record, dst), closer.Close())
}

func seekItem(pdb *pebble.DB, name []byte, dst *Item) (found bool, err error) {
	iter, err := pdb.NewIter(&pebble.IterOptions{UseL6Filters: true})
	if err != nil {
		return false, itemError(name[1:], err)
	}
	if found = iter.SeekPrefixGE(name); found { // a key's prefix is all of it
		err = copyRecord(name[1:], iter.Value(), dst)
	}
	if err := iter.Close(); err != nil {
		return false, itemError(name[1:], err)
	}
	return found, err
}
