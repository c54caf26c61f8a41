package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// A Pebble key is a namespace byte followed by a name. An item's name is its
// raw key, so Pebble's order is the items' byte order.
const (
	itemSpace = 'i'
	metaSpace = 'm'

	casLimitKey = string(metaSpace) + "cas"    // uint64: no larger CAS value has been issued
	flushAtKey  = string(metaSpace) + "flush"  // uint64: the Time of a delayed flush
	backupAtKey = string(metaSpace) + "backup" // uint64: the Time of the latest backup
	positionKey = string(metaSpace) + "group"  // a position in a group's log
	jobPrefix   = string(metaSpace) + "job/"   // followed by a uint64 ID
)

// An item's record, on disk and in the hot tier, is a header and then the value:
//
//	byte     recordVersion
//	byte     state bits: 1 stale, 2 claimed, 4 held
//	uvarint  flags
//	uvarint  expiry in Unix milliseconds, 0 for none
//	uvarint  CAS value
//	uvarint  time written in Unix seconds
const (
	recordVersion = 1
	maxHeaderSize = 2 + 4*binary.MaxVarintLen64
)

const (
	stateStale = 1 << iota
	stateClaimed
	stateHeld
)

var errBadRecord = errors.New("its record is damaged")

func appendItemKey(dst, key []byte) []byte { return append(append(dst, itemSpace), key...) }

func jobKey(id uint64) []byte { return binary.BigEndian.AppendUint64([]byte(jobPrefix), id) }

// bounds returns the Pebble keys that enclose the span.
func (s Span) bounds() (lower, upper []byte) {
	lower = appendItemKey(nil, s.From)
	if len(s.To) == 0 {
		return lower, []byte{itemSpace + 1}
	}
	return lower, appendItemKey(nil, s.To)
}

func appendHeader(dst []byte, it *Item) []byte {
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
	dst = append(dst, recordVersion, state)
	dst = binary.AppendUvarint(dst, uint64(it.Flags))
	dst = binary.AppendUvarint(dst, uint64(it.Expiry))
	dst = binary.AppendUvarint(dst, it.CAS)
	return binary.AppendUvarint(dst, uint64(it.Written.Unix()))
}

// decodeRecord fills it, whose Value then points into record.
func decodeRecord(key, record []byte, it *Item) error {
	if len(record) < 2 || record[0] != recordVersion {
		return itemError(key, errBadRecord)
	}
	rest := record[2:]
	var fields [4]uint64
	for i := range fields {
		v, n := binary.Uvarint(rest)
		if n <= 0 {
			return itemError(key, errBadRecord)
		}
		fields[i], rest = v, rest[n:]
	}
	if fields[0] > math.MaxUint32 {
		return itemError(key, errBadRecord)
	}
	written := Time(fields[3]) * Second
	*it = Item{
		Value:    rest,
		Flags:    uint32(fields[0]),
		Expiry:   Time(fields[1]),
		CAS:      fields[2],
		Stale:    record[1]&stateStale != 0,
		Claimed:  record[1]&stateClaimed != 0,
		Held:     record[1]&stateHeld != 0,
		Written:  written,
		Accessed: written,
	}
	return nil
}

// copyRecord decodes record into dst's own buffer.
func copyRecord(key, record []byte, dst *Item) error {
	var it Item
	if err := decodeRecord(key, record, &it); err != nil {
		return err
	}
	dst.CopyFrom(&it)
	return nil
}

func itemError(key []byte, err error) error {
	return fmt.Errorf("read item %q: %w", string(key), err)
}
