package rangeops

import (
	"bytes"
	"errors"
	"math/big"
	"math/bits"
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

// openSnapshot returns once what the snapshot holds may be revealed.
func openSnapshot(engine store.Engine) (store.Snapshot, error) {
	ordered, ok := engine.(store.Ordered)
	if !ok {
		return nil, store.ErrNotSupported
	}
	snapshot, commit, err := ordered.Snapshot()
	if err != nil {
		return nil, err
	}
	if err := engine.Wait(commit); err != nil {
		return nil, errors.Join(err, snapshot.Close())
	}
	return snapshot, nil
}

func get(engine store.Engine, q Query, skipValues bool, visit sizedVisitor, page *listing) (err error) {
	view, err := openSnapshot(engine)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, view.Close()) }()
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
		count++
		if count == q.Limit {
			return false
		}
		// The page ends here, and not at the next item, whose value would be read twice.
		more = len(page.entries) == pageItems || len(page.data) >= pageBytes
		if more && q.Reverse {
			span.To = bytes.Clone(key)
		} else if more {
			span.From = successor(key)
		}
		return !more
	}
	for more {
		page.reset()
		more = false
		if q.Reverse {
			err = backward.ScanBackward(span, skipValues, add)
		} else {
			err = scan(view, span, skipValues, add)
		}
		if err != nil {
			return err
		}
		wantsMore := page.each(visit)
		more = more && wantsMore
	}
	return nil
}

// listing holds copies of the items that a scan met, so that they can be
// reported after the scan has let go of the engine.
type listing struct {
	data    []byte // keys and values, back to back
	entries []listed
}

type listed struct {
	keySize, valueSize int        // in data
	size               int        // of the item's value
	item               store.Item // without its value
}

// reserve gives a new listing room for n items of about this size. Growing it step
// by step would cost a short read more than its scan does.
func (l *listing) reserve(n, size int) {
	l.data, l.entries = make([]byte, 0, min(n*size, pageBytes)), make([]listed, 0, n)
}

func (l *listing) reset() { l.data, l.entries = l.data[:0], l.entries[:0] }

func (l *listing) add(key []byte, it *store.Item, value []byte, size int) {
	l.data = append(append(l.data, key...), value...)
	e := listed{keySize: len(key), valueSize: len(value), size: size, item: *it}
	e.item.Value = nil
	l.entries = append(l.entries, e)
}

// each reports the items until visit returns false, and returns whether it never did.
func (l *listing) each(visit sizedVisitor) bool {
	data := l.data
	for i := range l.entries {
		e := &l.entries[i]
		end := e.keySize + e.valueSize
		e.item.Value = data[e.keySize:end:end]
		if !visit(data[:e.keySize:e.keySize], &e.item, e.size) {
			return false
		}
		data = data[end:]
	}
	return true
}

// Count ends a scan, and so lets go of the engine, after this much.
const (
	countItems = 8192
	countBytes = 4 << 20
)

// Totals describes the items of an interval.
type Totals struct {
	Items, Bytes uint64 // Bytes is that of their values

	// Counters is how many of them are numbers, as store.Item.Number reads those.
	// Their sum is SumHigh times 2^64, plus SumLow.
	Counters, SumHigh, SumLow uint64
}

// Sum returns the sum of the counters.
func (t Totals) Sum() *big.Int {
	sum := new(big.Int).SetUint64(t.SumHigh)
	return sum.Lsh(sum, 64).Add(sum, new(big.Int).SetUint64(t.SumLow))
}

func (t *Totals) add(it *store.Item) {
	t.Items++
	t.Bytes += uint64(len(it.Value))
	if n, ok := it.Number(); ok {
		low, carry := bits.Add64(t.SumLow, n, 0)
		t.SumHigh, t.SumLow = t.SumHigh+carry, low
		t.Counters++
	}
}

// Count adds up the live items of an interval in one snapshot, or the first so many of them if limit
// is not zero. It reads every value, since one of any length may be a number.
func Count(engine store.Engine, iv Interval, limit uint64) (t Totals, err error) {
	snapshot, err := openSnapshot(engine)
	if err != nil {
		return Totals{}, err
	}
	span, more := iv.span(), true
	for more && err == nil {
		before := t
		more = false
		err = snapshot.Scan(span, func(key []byte, it *store.Item) bool {
			t.add(it)
			if t.Items == limit {
				return false
			}
			more = t.Items-before.Items == countItems || t.Bytes-before.Bytes >= countBytes
			if more {
				span.From = successor(key)
			}
			return !more
		})
	}
	err = errors.Join(err, snapshot.Close())
	if err != nil {
		return Totals{}, err
	}
	return t, nil
}
