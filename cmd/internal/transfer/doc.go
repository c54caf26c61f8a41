// Package transfer moves items between a store and other forms: Cairn's own
// dump, and whatever "cairn import" reads.
package transfer

import "github.com/cairn-kv/cairn/store"

// Source calls emit for each item, as a set, until one of them fails. The
// change is valid only during the call. A source that ends early or is damaged
// returns an error that names the record.
type Source func(emit func(*store.Change) error) error

// Totals counts items, and the bytes of their keys and values.
type Totals struct{ Items, Bytes uint64 }

func (t *Totals) add(key, value []byte) int64 {
	size := len(key) + len(value)
	t.Items, t.Bytes = t.Items+1, t.Bytes+uint64(size)
	return int64(size)
}
