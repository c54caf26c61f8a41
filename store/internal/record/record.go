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
// In Pebble, the record of an item whose value lies in the log begins with 2 instead,
// and has the value's place where the value would be:
//
//	uvarint  segment
//	uvarint  offset
//	uvarint  size
//	uint32   CRC-32C of the value, little-endian
//
// An item whose CAS value a client chose has two, and release 0.1.0 must be able to read it.
// So the client's is in the field for the CAS value, where that release shows and compares
// it. The one that the store issued, plus 2^40, takes the place of the time written. That
// release takes it for a time far ahead, and keeps it when it changes the rest of the header.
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

const (
	withValue = 1
	withPlace = 2
)

// issuedBase is beyond any time in Unix seconds.
const issuedBase = 1 << 40

// MaxHeaderSize bounds what AppendHeader appends.
const MaxHeaderSize = 2 + 4*binary.MaxVarintLen64

const (
	stateStale = 1 << iota
	stateClaimed
	stateHeld
)

// ErrDamaged means that bytes are in no known layout.
var ErrDamaged = errors.New("its record is damaged (see cairn repair --help)")

// Item is what is stored of a store.Item, which explains the fields. Times are
// Unix milliseconds.
type Item struct {
	Value                []byte
	Place                Place // if it is set, Value is empty until it has been read from there
	Expiry, Written      int64
	CAS                  uint64 // the one that the store issued, so unique and rising
	ClientCAS            uint64 // if it is set, clients see it instead, and Written is 0
	Flags                uint32
	Stale, Claimed, Held bool
}

// Place is where a value lies in one data directory's log. The zero Place is nowhere.
type Place struct {
	Segment   uint64
	Offset    int64
	Size, Sum uint32
}

// InLog reports whether the item has a Place.
func (it *Item) InLog() bool { return it.Place.Segment != 0 }

// Size returns the length of the value, wherever it is.
func (it *Item) Size() int { return max(len(it.Value), int(it.Place.Size)) }

// Expired reports whether the item's time has passed.
func (it *Item) Expired(now int64) bool { return it.Expiry != 0 && it.Expiry <= now }

// Live reports whether clients can see the item.
func (it *Item) Live(now int64) bool { return !it.Held && !it.Expired(now) }

// AppendHeader appends all of the item's record but its value.
func (it *Item) AppendHeader(dst []byte) []byte { return it.appendHeader(dst, withValue) }

// AppendRecord appends the item's record as Pebble holds it.
func (it *Item) AppendRecord(dst []byte) []byte {
	if !it.InLog() {
		return append(it.AppendHeader(dst), it.Value...)
	}
	p := it.Place
	dst = binary.AppendUvarint(binary.AppendUvarint(it.appendHeader(dst, withPlace), p.Segment), uint64(p.Offset))
	return binary.LittleEndian.AppendUint32(binary.AppendUvarint(dst, uint64(p.Size)), p.Sum)
}

func (it *Item) appendHeader(dst []byte, layout byte) []byte {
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
	dst = append(dst, layout, state)
	dst = binary.AppendUvarint(dst, uint64(it.Flags))
	dst = binary.AppendUvarint(dst, uint64(it.Expiry))
	if it.ClientCAS != 0 {
		return binary.AppendUvarint(binary.AppendUvarint(dst, it.ClientCAS), issuedBase+it.CAS)
	}
	dst = binary.AppendUvarint(dst, it.CAS)
	return binary.AppendUvarint(dst, uint64(it.Written/1000))
}

// Decode fills the item, whose Value then points into record. The key is for the error.
func (it *Item) Decode(key, record []byte) error {
	if len(record) < 2 || record[0] != withValue && record[0] != withPlace {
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
	it.ClientCAS = 0
	if int64(fields[3]) > issuedBase {
		it.ClientCAS, it.CAS, it.Written = fields[2], fields[3]-issuedBase, 0
	}
	it.Stale, it.Claimed, it.Held = record[1]&stateStale != 0, record[1]&stateClaimed != 0, record[1]&stateHeld != 0
	it.Place = (Place{})
	if record[0] == withPlace && !it.decodePlace() {
		return ItemError(key, ErrDamaged)
	}
	return nil
}

// decodePlace turns Value into Place.
func (it *Item) decodePlace() bool {
	rest := it.Value
	var fields [3]uint64
	for i := range fields {
		v, n := binary.Uvarint(rest)
		if n <= 0 {
			return false
		}
		fields[i], rest = v, rest[n:]
	}
	if len(rest) != 4 || fields[0] == 0 || fields[1] > math.MaxInt64 || fields[2] > math.MaxInt32 {
		return false
	}
	it.Value, it.Place = nil, Place{fields[0], int64(fields[1]), uint32(fields[2]), binary.LittleEndian.Uint32(rest)}
	return true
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
