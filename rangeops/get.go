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

	// Reverse reports the items from the interval's end backwards. It needs snapshots
	// that are a store.ReverseView.
	Reverse bool
}

// Get reports the live items that q selects. For many short reads, a [Reader] is faster.
func Get(engine store.Engine, q Query, visit Visitor) error {
	return get(engine, q, false, withoutSize(visit), new(listing))
}

// List is Get for a caller that needs no values. It reports the size of each instead, and
// the engine need not read them.
func List(engine store.Engine, q Query, visit func(key []byte, it *store.Item, size int) bool) error {
	return get(engine, q, true, visit, new(listing))
}

// sizedVisitor is a Visitor that is also told the size of the value, which the item may lack.
type sizedVisitor = func(key []byte, it *store.Item, size int) bool

func withoutSize(visit Visitor) sizedVisitor {
	return func(key []byte, it *store.Item, _ int) bool { return visit(key, it) }
}

// scan passes over the values if skipValues is set and the view can.
func scan(view store.View, span store.Span, skipValues bool, visit sizedVisitor) error {
	if headers, ok := view.(store.HeaderView); ok && skipValues {
		return headers.ScanHeaders(span, visit)
	}
	return view.Scan(span, func(key []byte, it *store.Item) bool { return visit(key, it, len(it.Value)) })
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
	err := get(engine, q, false, withoutSize(visit), page)
	if cap(page.data) <= 2*pageBytes { // a page that a large value has grown is not worth its memory
		r.pages.Put(page)
	}
	return err
}

// withSnapshot calls read once what the snapshot holds may be revealed.
func withSnapshot(engine store.Engine, read func(store.Snapshot) error) (err error) {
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
	return read(snapshot)
}

func get(engine store.Engine, q Query, skipValues bool, visit sizedVisitor, page *listing) error {
	return withSnapshot(engine, func(snapshot store.Snapshot) error { return list(snapshot, q, skipValues, visit, page) })
}

func list(view store.View, q Query, skipValues bool, visit sizedVisitor, page *listing) (err error) {
	backward, reversible := view.(store.ReverseView)
	if q.Reverse && !reversible {
		return store.ErrNotSupported
	}
	var count uint64
	span, more := q.span(), true
	add := func(key []byte, it *store.Item, size int) bool {
		if q.Filter != nil && !q.Filter(key) {
			return true
		}
		value := it.Value
		if skipValues {
			value = nil
		}
		if page.entries == nil {
			page.reserve(int(min(q.Limit, pageItems)), len(key)+len(value))
		}
		page.add(key, it, value, size)
		if count++; count == q.Limit {
			return false
		}
		// The page ends here, and not at the next item, whose value would be read twice.
		if more = len(page.entries) == pageItems || len(page.data) >= pageBytes; more && q.Reverse {
			span.To = bytes.Clone(key)
		} else if more {
			span.From = successor(key)
		}
		return !more
	}
	for more {
		page.reset()
		if more = false; q.Reverse {
			err = backward.ScanBackward(span, skipValues, add)
		} else {
			err = scan(view, span, skipValues, add)
		}
		if err != nil {
			return err
		}
		more = page.each(visit) && more
	}
	return nil
}
