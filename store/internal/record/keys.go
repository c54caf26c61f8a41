package record

import (
	"bytes"
	"encoding/binary"
	"fmt"
)

// A Pebble key is a namespace byte followed by a name. An item's name is its
// raw key, so Pebble's order is the items' byte order.
const (
	itemSpace = 'i'
	metaSpace = 'm'

	// A value that has been logged ahead of its item has a key in this space. It is never in Pebble.
	valueSpace = 'v'

	jobPrefix = string(metaSpace) + "job/" // followed by a uint64 ID
)

// The keys of the metadata, which all begin with MetadataSpace. Numbers are big-endian, and times are Unix milliseconds.
const (
	MetadataSpace = string(metaSpace)

	CASLimitKey = string(metaSpace) + "cas"    // uint64: no larger CAS value has been issued
	FlushAtKey  = string(metaSpace) + "flush"  // uint64: the time of a delayed flush
	BackupAtKey = string(metaSpace) + "backup" // uint64: the time of the latest backup
	GroupKey    = string(metaSpace) + "group"  // two uint64 and a text: the index and the commit last applied, and that leader's ID
	StampKey    = string(metaSpace) + "stamp"  // two uint64: the stamp of a single server that archives
)

// The keys from LocalSpace on describe one data directory's log, and mean nothing elsewhere.
const (
	LocalSpace    = "\xff"
	LogKey        = LocalSpace + "log"      // three uint64: the segment, offset and record up to which Pebble has the log's effects
	SegmentPrefix = LocalSpace + "segment/" // followed by the uint64 number of a segment that holds values; uint64: the newest CAS value at its first
)

// SegmentKey returns the Pebble key of a segment.
func SegmentKey(number uint64) []byte {
	return binary.BigEndian.AppendUint64([]byte(SegmentPrefix), number)
}

// SegmentNumber is the inverse of SegmentKey.
func SegmentNumber(name []byte) (number uint64, ok bool) {
	rest, ok := bytes.CutPrefix(name, []byte(SegmentPrefix))
	if !ok || len(rest) != 8 {
		return 0, false
	}
	return binary.BigEndian.Uint64(rest), true
}

// AppendValueKey appends the key under which an item's value is logged ahead of it.
func AppendValueKey(dst, key []byte) []byte { return append(append(dst, valueSpace), key...) }

// IsValueKey reports whether AppendValueKey made name.
func IsValueKey(name []byte) bool { return len(name) > 1 && name[0] == valueSpace }

// AppendItemKey appends the Pebble key of an item.
func AppendItemKey(dst, key []byte) []byte { return append(append(dst, itemSpace), key...) }

// ItemKey returns the item's key in a Pebble key, unless that is metadata.
func ItemKey(name []byte) (key []byte, ok bool) {
	if len(name) < 2 || name[0] != itemSpace {
		return nil, false
	}
	return name[1:], true
}

// Bounds returns the Pebble keys that enclose the items k with from <= k < to. An
// empty to is no upper bound.
func Bounds(from, to []byte) (lower, upper []byte) {
	lower = AppendItemKey(nil, from)
	if len(to) == 0 {
		return lower, []byte{itemSpace + 1}
	}
	return lower, AppendItemKey(nil, to)
}

// JobKey returns the Pebble key of a job.
func JobKey(id uint64) []byte { return binary.BigEndian.AppendUint64([]byte(jobPrefix), id) }

// IsJobKey reports whether JobKey made name.
func IsJobKey(name []byte) bool {
	return len(name) == len(jobPrefix)+8 && bytes.HasPrefix(name, []byte(jobPrefix))
}

// JobID is the inverse of JobKey.
func JobID(name []byte) (uint64, error) {
	id := name[len(jobPrefix):]
	if len(id) != 8 {
		return 0, fmt.Errorf("read job %x: %w", id, ErrDamaged)
	}
	return binary.BigEndian.Uint64(id), nil
}

// MetadataError says which metadata could not be read.
func MetadataError(key string, err error) error {
	return fmt.Errorf("read metadata %q: %w", key[1:], err)
}
