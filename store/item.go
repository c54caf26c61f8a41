package store

import (
	"bytes"
	"cmp"
	"math"
	"time"

	"github.com/cairn-kv/cairn/store/internal/record"
)

const (
	// MaxKeySize is the longest key, in bytes. The shortest is 1.
	MaxKeySize = 250

	// MaxValueSize is the largest value that any configuration allows.
	MaxValueSize = 1 << 30
)

// Time is an instant in Unix milliseconds.
type Time int64

const (
	// Never is the expiry of an item that does not expire.
	Never Time = 0

	// Expired is an expiry that has passed on any clock.
	Expired Time = 1

	// Second is the length of a second as a Time.
	Second Time = 1000
)

// TimeOf converts t.
func TimeOf(t time.Time) Time { return Time(t.UnixMilli()) }

// Unix returns t in whole Unix seconds.
func (t Time) Unix() int64 { return int64(t / Second) }

// Item is what a key holds.
type Item struct {
	Value  []byte
	Flags  uint32 // opaque to the server
	Expiry Time   // the item is gone from this instant on, unless it is Never
	CAS    uint64 // identifies this version of the item, unless Change.NewCAS chose it

	// IssuedCAS is set if Change.NewCAS chose CAS. It is the value that the engine
	// would have given, which is unique and rising as a chosen one need not be.
	IssuedCAS uint64

	// Stale marks a value that has been invalidated but may still be served,
	// and Claimed that some client has been told to refresh it.
	Stale, Claimed bool

	// Held marks the remains of a deleted item. Until Expiry the key reads as
	// missing, and only OpSet can store under it.
	Held bool

	// Written is when the item got its CAS value, to the second. DB keeps
	// none for an item that has an IssuedCAS, and reports 0.
	Written Time

	// Accessed is when the item was last used before this request, to the
	// second, and Fetched whether it has been read since it was written. DB
	// knows them only while the item is in the hot tier. Otherwise it reports
	// Written and false, so that a read never has to write.
	Accessed Time
	Fetched  bool

	// Created is set by a Change whose Create took effect. It is not stored.
	Created bool
}

// Live reports whether the item is visible at the given time.
func (it *Item) Live(now Time) bool { return !it.Held && !it.expired(now) }

func (it *Item) expired(now Time) bool { return it.Expiry != Never && it.Expiry <= now }

// Version returns a number that no other value of the key has had, for Change.Version.
func (it *Item) Version() uint64 { return cmp.Or(it.IssuedCAS, it.CAS) }

// CopyFrom makes it a copy of src, reusing its buffer.
func (it *Item) CopyFrom(src *Item) {
	value := it.Value[:0]
	if n := len(src.Value); n > 0 && cap(value) >= n && &value[:1][0] == &src.Value[0] {
		value = value[:n] // already in place
	} else {
		value = append(value, src.Value...)
	}
	*it = *src
	it.Value = value
}

// load takes over a stored item, with its buffer.
func (it *Item) load(r *record.Item) {
	it.Value, it.Flags, it.Expiry, it.CAS = r.Value, r.Flags, Time(r.Expiry), r.CAS
	it.IssuedCAS = 0
	if r.ClientCAS != 0 {
		it.CAS, it.IssuedCAS = r.ClientCAS, r.CAS
	}
	it.Stale, it.Claimed, it.Held = r.Stale, r.Claimed, r.Held
	it.Written, it.Accessed, it.Fetched, it.Created = Time(r.Written), Time(r.Written), false, false
}

func (it *Item) appendHeader(dst []byte) []byte {
	r := record.Item{Flags: it.Flags, Expiry: int64(it.Expiry), CAS: it.CAS, Written: int64(it.Written), Stale: it.Stale, Claimed: it.Claimed, Held: it.Held}
	if it.IssuedCAS != 0 {
		r.CAS, r.ClientCAS = it.IssuedCAS, it.CAS
	}
	return r.AppendHeader(dst)
}

func (it *Item) reset() { *it = Item{Value: it.Value[:0]} }

// ValidKey reports whether key has a length that can be stored. A key may
// hold any bytes.
func ValidKey(key []byte) bool { return len(key) >= 1 && len(key) <= MaxKeySize }

// renew gives the item a new value, which is fresh and has not been read.
func (it *Item) renew(value []byte) {
	*it = Item{Value: value, Flags: it.Flags, Expiry: it.Expiry, Created: it.Created}
}

// Number reads the value as a counter: a decimal number below 2^64. White
// space around it is allowed, because memcached pads a counter that shrinks,
// and so is a plus sign.
func (it *Item) Number() (n uint64, ok bool) {
	digits := it.Value
	if len(digits) > 0 && (digits[0] < '0' || digits[len(digits)-1] < '0') { // most counters have only digits
		digits = bytes.TrimPrefix(bytes.Trim(digits, " \t\r\n\v\f"), []byte("+"))
	}
	for _, b := range digits {
		d := uint64(b - '0')
		if d > 9 || n > (math.MaxUint64-d)/10 {
			return 0, false
		}
		n = n*10 + d
	}
	return n, len(digits) > 0
}
