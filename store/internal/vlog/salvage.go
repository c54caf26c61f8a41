package vlog

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Salvager reads a log that may be damaged, for a repair. It does not change it.
type Salvager struct{ Values }

// NewSalvager returns a Salvager, which must be closed.
func NewSalvager(c wal.Config) (Salvager, error) {
	log, err := wal.Load(c)
	return Salvager{Values{log}}, err
}

// Close releases the Salvager.
func (s Salvager) Close() error { return s.log.Close() }

// Start returns where a replay over db should begin. If damage may have taken the position from
// db, that is as far back as the log reaches without a gap, since effects may be replayed twice.
func (s Salvager) Start(db *pebble.DB, mayBeLost bool) (wal.Position, error) {
	if err := db.Flush(); err != nil { // or its position would not count
		return wal.Position{}, err
	}
	from, err := flushedPosition(db)
	all := s.log.Segments()
	if err != nil || from != wal.Start(1) || !mayBeLost || len(all) == 0 {
		return from, err
	}
	first := len(all) - 1
	for first > 0 && all[first-1].Number+1 == all[first].Number {
		first--
	}
	from = wal.Start(all[first].Number)
	_, err = s.log.Salvage(from, func(r wal.Record) error {
		if isBarrier(r) {
			from = r.Start()
		}
		return nil
	}, func(wal.Gap) {}, func(*damage.Error) {})
	return from, err
}

// Replay gives db every record that can be read, and returns the segment in which the log ends.
// It tells progress of the bytes, which may stop it.
func (s Salvager) Replay(db *pebble.DB, from wal.Position, progress func(int64) error, lost func(wal.Gap), found func(*damage.Error)) (last uint64, err error) {
	var x indexer
	return s.log.Salvage(from, func(r wal.Record) error {
		b := db.NewBatch()
		err := x.index(r, db, b)
		if err == nil {
			err = b.Commit(pebble.NoSync)
		}
		return errors.Join(err, b.Close(), progress(int64(len(r.Body))))
	}, lost, found)
}

// Verify fails unless a segment is sealed and whole.
func (s Salvager) Verify(number uint64, progress func(int64) error) error {
	return s.log.Scan(number, func(r wal.Record) error { return progress(int64(len(r.Body))) })
}

// Last returns the number of the newest segment, or 0.
func (s Salvager) Last() uint64 {
	if all := s.log.Segments(); len(all) > 0 {
		return all[len(all)-1].Number
	}
	return 0
}

// Adopt makes db the index of a log that has the given sealed segments, each with about the CAS
// value of its items, and goes on at an empty one. It flushes.
func Adopt(db *pebble.DB, kept map[uint64]uint64, next uint64) error {
	b := db.NewBatch()
	err := errors.Join(b.DeleteRange(record.SegmentKey(0), record.SegmentKey(math.MaxUint64), nil), putPosition(b, wal.Start(next)))
	for number, cas := range kept {
		err = errors.Join(err, b.Set(record.SegmentKey(number), binary.BigEndian.AppendUint64(nil, cas), nil))
	}
	if err == nil {
		err = b.Commit(pebble.NoSync)
	}
	if err = errors.Join(err, b.Close()); err != nil {
		return err
	}
	return db.Flush()
}
