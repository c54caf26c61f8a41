package store

import (
	"cmp"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

// view is the HeaderView of the items that are live at a time. Its owner keeps their
// segments from being removed.
type view struct {
	index  pebble.Reader
	values vlog.Values
	now    Time

	db   *DB   // nil in a Reader
	step *step // nil unless it is a step's
}

// walk shows the entries of a span in some order.
type walk func(Span, index.Visitor) error

func (v view) entries(span Span, visit index.Visitor) error {
	if v.step != nil {
		return v.step.entries(span, visit)
	}
	_, err := index.Scan(v.index, span.From, span.To, visit)
	return err
}

func (v view) entriesBackward(span Span, visit index.Visitor) error {
	return index.ScanBackward(v.index, span.From, span.To, visit)
}

func (v view) Scan(span Span, visit func(key []byte, it *Item) bool) error {
	return v.scan(v.entries, span, false, func(key []byte, it *Item, _ int) bool { return visit(key, it) })
}

func (v view) ScanHeaders(span Span, visit func(key []byte, it *Item, size int) bool) error {
	return v.scan(v.entries, span, true, visit)
}

func (v view) scan(entries walk, span Span, headers bool, visit func(key []byte, it *Item, size int) bool) (failure error) {
	var it Item
	var buffer []byte
	err := entries(span, func(key []byte, stored *record.Item, _ int) bool {
		if !stored.Live(int64(v.now)) {
			return true
		}
		if stored.InLog() && !headers {
			stored.Value = buffer
			if err := v.values.Load(key, stored); err != nil {
				failure = v.passOver(key, err)
				return failure == nil
			}
			buffer = stored.Value
		}
		it.load(stored)
		return visit(key, &it, stored.Size())
	})
	return cmp.Or(failure, err)
}

// passOver returns the error of a value, unless a cache may do without the item. A step that
// leaves it unchanged must remove it. Otherwise the crawler does, since the segment is marked.
func (v view) passOver(key []byte, err error) error {
	switch {
	case v.db == nil || !v.db.mayDrop(err):
		return err
	case v.step != nil:
		v.db.noteDropped(key, err)
		return v.step.Delete(key)
	}
	return nil
}
