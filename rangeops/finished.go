package rangeops

import (
	"bytes"
	"cmp"
	"math"

	"github.com/cairn-kv/cairn/store"
)

// Finished returns a view that shows the items as they will be once the given
// changes are finished. It is for an image, which cannot be written to. If a change has a
// limit, each scan reads from the first key that the change has still to reach. To
// finish a Drain, it scans view in the middle of another scan.
func Finished(view store.View, records []store.Job, now store.Time) store.View {
	for _, record := range records {
		switch j, err := decodeJob(record); {
		case err != nil:
			return unreadable{err}
		case j.drain != nil:
			view = drained{view, j}
		default:
			view = changed{view, j, now}
		}
	}
	return view
}

type unreadable struct{ err error }

func (u unreadable) Scan(store.Span, func([]byte, *store.Item) bool) error { return u.err }

func contains(span store.Span, key []byte) bool {
	return string(key) >= string(span.From) && (len(span.To) == 0 || string(key) < string(span.To))
}

// changed is a view after a job that changes each item by itself.
type changed struct {
	view store.View
	job  *job
	now  store.Time
}

func (v changed) Scan(span store.Span, visit func(key []byte, it *store.Item) bool) error {
	j, wider := *v.job, span
	// A change with a limit depends on the items before the span.
	if j.left <= math.MaxInt64 && string(j.span.From) < string(wider.From) {
		wider.From = j.span.From
	}
	var scratch store.Item
	return v.view.Scan(wider, func(key []byte, it *store.Item) bool {
		if j.left > 0 && contains(j.span, key) {
			scratch.CopyFrom(it)
			it = &scratch
			j.change.Key = key
			effect, err := j.change.Apply(it, true, 0)
			if err == nil {
				j.left--
			}
			if effect == store.EffectDelete || !it.Live(v.now) {
				return true
			}
		}
		return string(key) < string(span.From) || visit(key, it)
	})
}

// drained is a view after a Drain.
type drained struct {
	view store.View
	job  *job
}

func (v drained) Scan(span store.Span, visit func(key []byte, it *store.Item) bool) (failure error) {
	from, more := span.From, true // the keys before from have been shown
	err := v.view.Scan(span, func(key []byte, it *store.Item) bool {
		more, failure = v.showNew(store.Span{From: from, To: key}, visit)
		if !more || failure != nil {
			return false
		}
		it, failure = v.after(key, it)
		if failure != nil {
			return false
		}
		from = successor(key)
		more = visit(key, it)
		return more
	})
	if failure != nil || err != nil || !more {
		return cmp.Or(failure, err)
	}
	_, err = v.showNew(store.Span{From: from, To: span.To}, visit)
	return err
}

// after returns what becomes of an item that exists already.
func (v drained) after(key []byte, it *store.Item) (*store.Item, error) {
	d := v.job.drain
	switch {
	case contains(v.job.span, key):
		old, err := lookUp(v.view, d.destination(key))
		if n, ok := it.Number(); ok && n != 0 && deposit(d.destination(key), old, n, it.Flags) != nil {
			it = zeroed(it)
		}
		return it, err
	case bytes.HasPrefix(key, d.Into) && contains(v.job.span, d.source(key)):
		source, err := lookUp(v.view, d.source(key))
		if source == nil {
			return it, err
		}
		if n, ok := source.Number(); ok && n != 0 {
			it = cmp.Or(deposit(key, it, n, source.Flags), it)
		}
	}
	return it, nil
}

// showNew shows the counters that the drain makes in a span that has no items.
func (v drained) showNew(gap store.Span, visit func(key []byte, it *store.Item) bool) (more bool, err error) {
	d, sources := v.job.drain, v.job.span
	switch {
	case bytes.HasPrefix(gap.From, d.Into):
		sources.From = []byte(max(string(sources.From), string(d.source(gap.From))))
	case string(gap.From) > string(d.Into):
		return true, nil
	}
	switch {
	case bytes.HasPrefix(gap.To, d.Into):
		sources.To = d.source(gap.To)
	case len(gap.To) > 0 && string(gap.To) < string(d.Into):
		return true, nil
	}
	more = true
	err = v.view.Scan(sources, func(key []byte, it *store.Item) bool {
		if n, ok := it.Number(); ok && n != 0 {
			if made := deposit(d.destination(key), nil, n, it.Flags); made != nil {
				more = visit(d.destination(key), made)
			}
		}
		return more
	})
	return more, err
}
