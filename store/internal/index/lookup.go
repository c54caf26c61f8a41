package index

import (
	"errors"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/record"
)

const (
	filterBitsPerKey = 10

	// The last level's filters may take 1/filterShare of Pebble's cache.
	filterShare = 4
)

// Filters says whether the Bloom filters of the last level, which holds most keys, are
// worth reading. They answer for an absent key five times as fast as its block would.
// But they slow the finding of a key that is there, and once they outgrow the cache,
// each read would load a whole table's filter.
type Filters struct {
	fit      atomic.Bool
	judgedAt int64 // the size of the tables then
}

// Fit reports whether they fit in the cache.
func (f *Filters) Fit() bool { return f.fit.Load() }

// Judge renews what Fit reports. Calls must not overlap.
func (f *Filters) Judge(db *pebble.DB, tablesSize, cacheSize int64) {
	if tablesSize == f.judgedAt { // so an empty store does without
		return
	}
	levels, err := db.SSTables()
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

// Get copies a key's item, live or not, into dst. It does not read a value that is in the log.
func Get(r pebble.Reader, key []byte, dst *record.Item, lastLevelFilters bool) (found bool, err error) {
	if lastLevelFilters {
		return seek(r, key, dst)
	}
	value, closer, err := r.Get(record.AppendItemKey(make([]byte, 0, 1+len(key)), key))
	if errors.Is(err, pebble.ErrNotFound) {
		return false, nil
	}
	if err != nil {
		return false, record.ItemError(key, damage.OfPebble(err))
	}
	return true, errors.Join(dst.Copy(key, value), closer.Close())
}

func seek(r pebble.Reader, key []byte, dst *record.Item) (found bool, err error) {
	iter, err := r.NewIter(&pebble.IterOptions{UseL6Filters: true})
	if err != nil {
		return false, record.ItemError(key, damage.OfPebble(err))
	}
	f, buffer := Finder{r, iter, make([]byte, 0, 1+len(key))}, dst.Value[:0]
	found, err = f.Find(key, dst)
	if found {
		dst.Value = append(buffer, dst.Value...)
	}
	f.Close()
	return found, err
}

// Finder looks many keys up, as they were when it was made or later. It is fastest if they come
// in order.
type Finder struct {
	from pebble.Reader
	iter *pebble.Iterator
	name []byte
}

// NewFinder returns a Finder of r as it is now, which must be closed.
func NewFinder(r pebble.Reader) (*Finder, error) {
	iter, err := r.NewIter(nil)
	return &Finder{from: r, iter: iter}, err
}

// Find is Get, but the value is valid only until the next call.
func (f *Finder) Find(key []byte, dst *record.Item) (found bool, err error) {
	f.name = record.AppendItemKey(f.name[:0], key)
	if f.iter.SeekPrefixGE(f.name) { // a key's prefix is all of it
		return true, dst.Decode(key, f.iter.Value())
	}
	err = damage.OfPebble(f.iter.Error())
	switch {
	case damage.As(err) != nil:
		// A seek reads every level, but Get stops at the latest version, which may be sound.
		dst.Value = nil
		return Get(f.from, key, dst, false)
	case err != nil:
		return false, record.ItemError(key, err)
	}
	return false, nil
}

// Close releases the view.
func (f *Finder) Close() { _ = f.iter.Close() } // Find has reported any error
