// Package index is how the store uses Pebble as an ordered map of records: its
// tuning, point reads, scans, and the effects that go into a batch.
//
// It keeps no state about items and takes no locks. A read shows what Pebble has,
// so a caller that needs the latest write first has the commit pipeline apply it.
// A read that fails is always an error, and never a missing key.
package index

import (
	"bytes"
	"encoding/binary"
	"errors"
	"math"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// ReadMetadata returns a copy of the value under key, or nil if there is none.
func ReadMetadata(r pebble.Reader, key string) ([]byte, error) {
	value, closer, err := r.Get([]byte(key))
	if errors.Is(err, pebble.ErrNotFound) {
		return nil, nil
	}
	if err != nil {
		return nil, record.MetadataError(key, damage.OfPebble(err))
	}
	value = append([]byte{}, value...)
	return value, closer.Close()
}

// ReadNumber returns a metadata value, or 0 if there is none.
func ReadNumber(r pebble.Reader, key string) (uint64, error) {
	value, err := ReadMetadata(r, key)
	if value == nil || err != nil {
		return 0, err
	}
	if len(value) != 8 {
		return 0, record.MetadataError(key, record.ErrDamaged)
	}
	return binary.BigEndian.Uint64(value), nil
}

// PutNumber sets a metadata value.
func PutNumber(b *pebble.Batch, key string, n uint64) error {
	return b.Set([]byte(key), binary.BigEndian.AppendUint64(nil, n), nil)
}

// ReadJobs reports each job, oldest first. The state is the caller's to keep.
func ReadJobs(r pebble.Reader, found func(id uint64, state []byte)) error {
	_, err := ScanKeys(r, record.JobKey(0), record.JobKey(math.MaxUint64), func(name, state []byte) (bool, error) {
		id, err := record.JobID(name)
		if err == nil {
			found(id, bytes.Clone(state))
		}
		return true, err
	})
	return err
}

// Put encodes straight into the batch, to copy the value only once.
func Put(b *pebble.Batch, key, header, value []byte) error {
	op := b.SetDeferred(1+len(key), len(header)+len(value))
	record.AppendItemKey(op.Key[:0], key)
	copy(op.Value[copy(op.Value, header):], value)
	return op.Finish()
}

// Amend gives an item a new header, and leaves its value where it is. The item must not
// have been written earlier in the same batch. Package vlog turns the effect into a Put,
// and a release without that would misread it, so it must not be sent to another site.
func Amend(b *pebble.Batch, key, header []byte) error {
	return b.Merge(record.AppendItemKey(nil, key), header, nil)
}

// Delete removes an item.
func Delete(b *pebble.Batch, key []byte) error {
	op := b.DeleteDeferred(1 + len(key))
	record.AppendItemKey(op.Key[:0], key)
	return op.Finish()
}

// DeleteAll removes every item, and the record of a delayed flush.
func DeleteAll(b *pebble.Batch) error {
	lower, upper := record.Bounds(nil, nil)
	return errors.Join(b.DeleteRange(lower, upper, nil), b.Delete([]byte(record.FlushAtKey), nil))
}
