// Package record is the encoding of keys and items: the bytes that Pebble, the hot
// tier and a group's log hold. It does no I/O.
//
// An item's record is a header and then the value:
//
//	byte     1
//	byte     state bits: 1 stale, 2 claimed, 4 held
//	uvarint  flags
//	uvarint  expiry in Unix milliseconds, 0 for none
//	uvarint  CAS value
//	uvarint  time written in Unix seconds
//
// Released data is in this encoding, so a layout is never changed. Another is added
// under a new first byte.
package record

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

const version = 1

// MaxHeaderSize bounds what AppendHeader appends.
const MaxHeaderSize = 2 + 4*binary.MaxVarintLen64

const (
	stateStale = 1 << iota
	stateClaimed
	stateHeld
)

// ErrDamaged means that bytes are in no known layout.
var ErrDamaged = errors.New("its record is damaged")

// Item is what is stored of a store.Item, which explains the fields. Times are
// Unix milliseconds.
type Item struct {
	Value                []byte
	Expiry, Written      int64
	CAS                  uint64
	Flags                uint32
	Stale, Claimed, Held bool
}

// Expired reports whether the item's time has passed.
func (it *Item) Expired(now int64) bool { return it.Expiry != 0 && it.Expiry <= now }

// Live reports whether clients can see the item.
func (it *Item) Live(now int64) bool { return !it.Held && !it.Expired(now) }

// AppendHeader appends all of the item's record but its value.
func (it *Item) AppendHeader(dst []byte) []byte {
	var state byte
	if it.Stale {
		state |= stateStale
	}
	if it.Claimed {
		state |= stateClaimed
	}
	if it.Held {
		state |= stateHeld
	}
	dst = append(dst, version, state)
	dst = binary.AppendUvarint(dst, uint64(it.Flags))
	dst = binary.AppendUvarint(dst, uint64(it.Expiry))
	dst = binary.AppendUvarint(dst, it.CAS)
	return binary.AppendUvarint(dst, uint64(it.Written/1000))
}

// Decode fills the item, whose Value then points into record. The key is for the error.
func (it *Item) Decode(key, record []byte) error {
	if len(record) < 2 || record[0] != version {
		return ItemError(key, ErrDamaged)
	}
	rest := record[2:]
	var fields [4]uint64
	for i := range fields {
		v, n := binary.Uvarint(rest)
		if n <= 0 {
			return ItemError(key, ErrDamaged)
		}
		fields[i], rest = v, rest[n:]
	}
	if fields[0] > math.MaxUint32 {
		return ItemError(key, ErrDamaged)
	}
	it.Value, it.Flags, it.Expiry, it.CAS, it.Written = rest, uint32(fields[0]), int64(fields[1]), fields[2], int64(fields[3])*1000
	it.Stale, it.Claimed, it.Held = record[1]&stateStale != 0, record[1]&stateClaimed != 0, record[1]&stateHeld != 0
	return nil
}

// Copy is Decode, but copies the value into the item's own buffer.
func (it *Item) Copy(key, record []byte) error {
	buffer := it.Value[:0]
	if err := it.Decode(key, record); err != nil {
		return err
	}
	it.Value = append(buffer, it.Value...)
	return nil
}

// ItemError says which item could not be read.
func ItemError(key []byte, err error) error {
	return fmt.Errorf("read item %q: %w", string(key), err)
}
