// Package transfer moves items between a store and other forms: Cairn's own
// dump, and whatever "cairn import" reads.
//
// Each kind of input becomes a [Source]. An [Import] loads one into a stopped
// server's data directory, or sends it to a [Target], which is a running server.
// memcachedb's files are only ever read: Berkeley DB's tools work on a copy.
package transfer

import (
	"time"

	"github.com/cairn-kv/cairn/store"
)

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

// Tally says what became of a source's items.
type Tally struct {
	Totals           // stored
	Expired   uint64 // left out, because their time has passed
	Kept      uint64 // left out, because the key has an item
	Refused   uint64 // left out, because the server cannot hold them
	Uncertain uint64 // sent, but the server never said whether it had stored them
	Shortened uint64 // of the stored: the server cannot keep them as long
	Unending  uint64 // of the stored: the server ignores their expiry
	Removed   uint64 // from the source, by a move
	Replaced  uint64 // removed from the data directory beforehand
}

func hasExpired(c *store.Change) bool {
	return c.Expiry != store.Never && c.Expiry <= store.TimeOf(time.Now())
}
