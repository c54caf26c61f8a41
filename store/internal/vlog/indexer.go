package vlog

import (
	"encoding/binary"
	"fmt"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// LargeValue is the least size of a value that stays in the log. Collection passes over
// smaller ones, so for data that exists it may be lowered but never raised. In the log, values of 300
// bytes were set and read 1.5 times as fast as in Pebble, but scanned at 0.56 times, and never compressed.
const LargeValue = 512

// effect is one entry of a record, which is a Pebble batch. A merge is an index.Amend.
type effect struct {
	kind        pebble.InternalKeyKind
	name, value []byte

	// item is set for the Put of one, and for a value that is logged ahead of its item.
	// If its value is large it has a Place too, which lacks its Sum.
	item *record.Item
}

func eachEffect(r wal.Record, visit func(effect) error) error {
	var it record.Item
	for rest := batchrepr.Read(r.Body); ; {
		kind, name, value, more, err := rest.Next()
		if !more {
			return err
		}
		e := effect{kind: kind, name: name, value: value}
		if _, isItem := record.ItemKey(name); kind == pebble.InternalKeyKindSet && (isItem || record.IsValueKey(name)) {
			if err := it.Decode(name[1:], value); err != nil {
				return err
			}
			e.item = &it
			if it.InLog() {
				return record.ItemError(name[1:], record.ErrDamaged)
			}
			if size := len(it.Value); size >= LargeValue {
				it.Place = record.Place{Segment: r.End.Segment, Offset: r.End.Offset - int64(len(rest)+size), Size: uint32(size)}
			}
		}
		if err := visit(e); err != nil {
			return err
		}
	}
}

// footprint is about the bytes of log that a large item takes.
func footprint(key []byte, it *record.Item) int64 {
	const header = 24
	return int64(len(key) + header + it.Size())
}

// indexer turns the records of the log, in order, into what Pebble holds.
type indexer struct {
	listed    uint64 // the latest segment that it has listed
	newestCAS uint64

	// Every key that is written is added to these, before Pebble has it. Either may be nil.
	keys     atomic.Pointer[keyFilter]
	nextKeys *keyFilter

	// written gets every key that is written, amended or deleted while a collection moves values.
	// It is nil at other times, and after a change that may have reached any key.
	written *keyFilter

	// placed is Pebble's record for the latest large value.
	placed []byte

	// These describe the latest record of the log.
	added   int64 // the footprint of its large values after the last flush_all
	emptied bool  // whether it has a flush_all
	dropped []uint64
}

// index adds a record's effects to b. before shows all the records before it.
func (x *indexer) index(r wal.Record, before pebble.Reader, b *pebble.Batch) error {
	x.added, x.emptied, x.dropped = 0, false, x.dropped[:0]
	if x.notePlain(r.Body) {
		var whole pebble.Batch
		if err := whole.SetRepr(r.Body); err != nil {
			return err
		}
		return b.Apply(&whole, nil)
	}
	return eachEffect(r, func(e effect) error {
		if key, isItem := record.ItemKey(e.name); isItem {
			x.written.add(key)
		}
		if e.item != nil {
			x.noteKey(e.name[1:])
			x.newestCAS = max(x.newestCAS, e.item.CAS)
			if e.item.InLog() {
				return x.place(e, b)
			}
		}
		switch e.kind {
		case pebble.InternalKeyKindSet:
			return b.Set(e.name, e.value, nil)
		case pebble.InternalKeyKindMerge:
			return amend(e, before, b)
		case pebble.InternalKeyKindDelete:
			if number, ok := record.SegmentNumber(e.name); ok {
				x.dropped = append(x.dropped, number)
			}
			return b.Delete(e.name, nil)
		case pebble.InternalKeyKindLogData:
			return nil
		case pebble.InternalKeyKindRangeDelete:
			x.added, x.emptied, x.written = 0, true, nil
			return b.DeleteRange(e.name, e.value, nil)
		default:
			return fmt.Errorf("the log holds an effect of the unknown kind %d", e.kind)
		}
	})
}

// notePlain reports whether Pebble can take a record as it is, as it can one that only writes
// small items. That spares a range change the decoding of each.
func (x *indexer) notePlain(body []byte) bool {
	var key, latest []byte
	for rest := batchrepr.Read(body); len(rest) > 0; {
		kind, name, value, _, err := rest.Next()
		itemKey, isItem := record.ItemKey(name)
		switch {
		case err == nil && kind == pebble.InternalKeyKindLogData:
		case err != nil, len(value) >= LargeValue, kind != pebble.InternalKeyKindSet && (kind != pebble.InternalKeyKindDelete || !isItem):
			return false
		case isItem && kind == pebble.InternalKeyKindSet:
			x.noteKey(itemKey)
			x.written.add(itemKey)
			key, latest = itemKey, value
		case isItem:
			x.written.add(itemKey)
		}
	}
	var it record.Item
	if latest != nil && it.Decode(key, latest) == nil {
		x.newestCAS = max(x.newestCAS, it.CAS)
	}
	return true
}

func (x *indexer) noteKey(key []byte) {
	x.keys.Load().add(key)
	x.nextKeys.add(key)
}

func (x *indexer) place(e effect, b *pebble.Batch) error {
	it := e.item
	it.Place.Sum = wal.Checksum(it.Value)
	x.added += footprint(e.name[1:], it)
	if x.listed != it.Place.Segment {
		x.listed = it.Place.Segment
		if err := b.Set(record.SegmentKey(x.listed), binary.BigEndian.AppendUint64(nil, x.newestCAS), nil); err != nil {
			return err
		}
	}
	x.placed = it.AppendRecord(x.placed[:0])
	if record.IsValueKey(e.name) {
		return nil
	}
	return b.Set(e.name, x.placed, nil)
}

// amend looks the place up only now, since the value may have moved while the effect waited.
func amend(e effect, before pebble.Reader, b *pebble.Batch) error {
	key, ok := record.ItemKey(e.name)
	if !ok {
		return record.ItemError(e.name, record.ErrDamaged)
	}
	var old, it record.Item
	if found, err := index.Get(before, key, &old, false); err != nil || !found {
		return err
	}
	if err := it.Decode(key, e.value); err != nil {
		return err
	}
	if it.CAS != old.CAS { // a repair has lost the write of the value that the header belongs to
		return nil
	}
	it.Value, it.Place = old.Value, old.Place
	return b.Set(e.name, it.AppendRecord(nil), nil)
}
