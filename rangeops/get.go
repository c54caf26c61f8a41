package rangeops

import (
	"bytes"
	"errors"
	"sync"

	"github.com/cairn-kv/cairn/store"
)

// Get copies out this much at a time.
const (
	pageItems = 256
	pageBytes = 64 << 10
)

// Visitor receives items in key order, and returns false if it wants no more.
// The key and the item are valid only during the call.
type Visitor func(key []byte, it *store.Item) bool

// Query selects the items for Get.
type Query struct {
	Interval

	// Limit is the most items to report. Zero is no limit.
	Limit uint64

	// Filter, if set, passes over the keys for which it returns false. They do
	// not count toward Limit.
	Filter func(key []byte) bool
}

// Get reports the live items that q selects. For many short reads, a [Reader] is faster.
func Get(engine store.Engine, q Query, visit Visitor) error {
	return get(engine, q, visit, new(listing))
}

// Reader keeps the buffers of its reads for later ones. The zero value is ready,
// and may be used from many goroutines. It must not be copied.
type Reader struct {
	pages sync.Pool // of *listing
}

// Get is like the function [Get].
func (r *Reader) Get(engine store.Engine, q Query, visit Visitor) error {
	page, ok := r.pages.Get().(*listing)
	if !ok {
		page = new(listing)
	}
	err := get(engine, q, visit, page)
	if cap(page.data) <= 2*pageBytes { // a page that a large value has grown is not worth its memory
		r.pages.Put(page)
	}
	return err
}

func get(engine store.Engine, q Query, visit Visitor, page *listing) (err error) {
	ordered, ok := engine.(store.Ordered)
	if !ok {
		return store.ErrNotSupported
	}
	snapshot, commit, err := ordered.Snapshot()
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, snapshot.Close()) }()
	if err := engine.Wait(commit); err != nil {
		return err
	}

	var count uint64
	span := q.span()
	for more := true; more; {
		page.reset()
		more = false
		err := snapshot.Scan(span, func(key []byte, it *store.Item) bool {
			if q.Filter != nil && !q.Filter(key) {
				return true
			}
			if more = len(page.entries) == pageItems || len(page.data) >= pageBytes; more {
				span.From = bytes.Clone(key)
				return false
			}
			if page.entries == nil {
				page.reserve(int(min(q.Limit, pageItems)), len(key)+len(it.Value))
			}
			page.add(key, it, it.Value)
			count++
			return count != q.Limit
		})
		if err != nil {
			return err
		}
		more = page.each(visit) && more
	}
	return nil
}
