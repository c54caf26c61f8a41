package vlog

import (
	"encoding/binary"
	"errors"
	"maps"
	"math"
	"slices"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

func putPosition(b *pebble.Batch, p wal.Position) error {
	var value [24]byte
	for i, n := range [...]uint64{p.Segment, uint64(p.Offset), p.Number} {
		binary.BigEndian.PutUint64(value[8*i:], n)
	}
	return b.Set([]byte(record.LogKey), value[:], nil)
}

// flushedPosition returns the position up to which Pebble has the log's effects in tables.
func flushedPosition(db *pebble.DB) (p wal.Position, err error) {
	iter, err := db.NewIter(&pebble.IterOptions{
		LowerBound: []byte(record.LogKey), UpperBound: []byte(record.LogKey + "\x00"), OnlyReadGuaranteedDurable: true,
	})
	if err != nil {
		return p, damage.OfPebble(err)
	}
	switch {
	case !iter.First():
		p = wal.Start(1)
	case len(iter.Value()) == 24:
		value := iter.Value()
		p = wal.Position{Segment: binary.BigEndian.Uint64(value), Offset: int64(binary.BigEndian.Uint64(value[8:])), Number: binary.BigEndian.Uint64(value[16:])}
	default:
		err = record.ErrDamaged
	}
	if err = errors.Join(err, damage.OfPebble(iter.Close())); err != nil {
		return wal.Position{}, record.MetadataError(record.LogKey, err)
	}
	return p, nil
}

// readSegments reads the list of the segments that hold values.
func readSegments(r pebble.Reader) (segments, error) {
	list := segments{}
	_, err := index.ScanKeys(r, record.SegmentKey(0), record.SegmentKey(math.MaxUint64), func(name, value []byte) (bool, error) {
		number, ok := record.SegmentNumber(name)
		if !ok || len(value) != 8 {
			return false, record.MetadataError(string(name), record.ErrDamaged)
		}
		list[number] = &segment{cas: binary.BigEndian.Uint64(value)}
		return true, nil
	})
	return list, err
}

// check fails if a segment is missing.
func (list segments) check(log *wal.Log) error {
	for _, number := range slices.Sorted(maps.Keys(list)) {
		if err := log.Check(number); err != nil {
			return err
		}
	}
	return nil
}

// recover brings Pebble up to the end of the log, which it returns.
func (s *Store) recover() (end wal.Position, err error) {
	db := s.config.DB
	if s.indexed, err = flushedPosition(db); err != nil {
		return end, err
	}
	if err := s.log.Reload(s.indexed.Segment); err != nil {
		return end, err
	}
	s.segments = segments{}
	end, err = replay(s.log, s.indexed, func(r wal.Record) error {
		s.unflushed += int64(len(r.Body))
		return s.apply(r)
	})
	if err != nil {
		return end, err
	}
	if s.segments, err = readSegments(db); err == nil {
		err = s.segments.check(s.log)
	}
	if err != nil {
		return end, err
	}
	clear(s.dropped) // Reload has made that durable, and nobody is reading
	for _, file := range s.log.Segments() {
		if listed := s.segments[file.Number]; listed != nil {
			listed.live = file.Size // until it is counted
		}
	}
	s.indexer.newestCAS, err = index.ReadNumber(db, record.CASLimitKey)
	return end, err
}
