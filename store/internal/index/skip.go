package index

import (
	"bytes"
	"slices"
	"sort"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// longestName is more than the length of any key in Pebble.
const longestName = 256

// PastDamage returns the first key after from at which a seek does not fail, or nil if there is
// none. It takes for granted that a seek to from fails.
//
// Pebble does not say which keys a damaged block held. But a seek fails just for those, so this
// finds the last of them a byte at a time. It may pass sound keys between two damaged blocks.
func PastDamage(from []byte, seekFails func(key []byte) bool) []byte {
	fails := func(prefix []byte, rest ...byte) bool {
		key := slices.Concat(prefix, rest)
		return bytes.Compare(key, from) <= 0 || seekFails(key)
	}
	last, highest := slices.Clone(from), bytes.Repeat([]byte{0xff}, longestName)
	for ; fails(last, highest...); last = last[:len(last)-1] {
		if len(last) == 0 {
			return nil
		}
	}
	// last is now a prefix of the last key that fails.
	for len(last) < longestName && fails(last, 0) {
		last = append(last, byte(sort.Search(0xff, func(b int) bool { return !fails(last, byte(b+1)) })))
	}
	return append(last, 0)
}

// ItemPastDamage is PastDamage for a Scan that has failed after showing every item before from.
func ItemPastDamage(r pebble.Reader, from []byte) []byte {
	fails := func(key []byte) bool {
		_, err := Scan(r, key, nil, func([]byte, *record.Item, int) bool { return false })
		return damage.As(err) != nil
	}
	return PastDamage(from, fails)
}
