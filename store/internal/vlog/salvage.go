package vlog

import (
	"encoding/binary"
	"errors"
	"math"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/index"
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

// Position returns the point in the log up to which db is known to have the effects.
func (s Salvager) Position(db *pebble.DB) (wal.Position, error) {
	if err := db.Flush(); err != nil { // or its position would not count
		return wal.Position{}, err
	}
	return flushedPosition(db)
}

// Stretch is the segments from First to Last.
type Stretch struct{ First, Last uint64 }

// FindStart returns where a replay should begin if damage has taken the position from db. The lost
// position lay in the segment atLeast, or in a later one.
//
// Effects may be replayed twice, but only if all that followed them is replayed too. A missing
// segment may have been removed because db has its effects, and a replay across that gap would then
// bring back what those replaced. So the replay begins after the last gap, unless an earlier record
// is one that db is sure to lack. The segments in doubt are those before it that db may lack too.
func (s Salvager) FindStart(db *pebble.DB, atLeast uint64) (from wal.Position, inDoubt *Stretch, err error) {
	all := s.log.Segments()
	if len(all) == 0 {
		return wal.Start(atLeast), nil, nil
	}
	first := len(all) - 1
	for i, segment := range all {
		if segment.Number >= atLeast {
			lacked, err := s.isLackedBy(db, segment.Number)
			if err != nil {
				return from, nil, err
			}
			if lacked {
				first = i
				break
			}
		}
	}
	for first > 0 && all[first-1].Number+1 == all[first].Number {
		first--
	}
	from = wal.Start(all[first].Number)
	if from.Segment > atLeast {
		inDoubt = &Stretch{atLeast, from.Segment - 1}
	}
	_, err = s.log.Salvage(from, func(r wal.Record) error {
		if isBarrier(r) {
			from, inDoubt = r.Start(), nil
		}
		return nil
	}, func(wal.Gap) {}, func(*damage.Error) {})
	return from, inDoubt, err
}

// isLackedBy reports whether a segment has a later version of some item than db has.
func (s Salvager) isLackedBy(db *pebble.DB, segment uint64) (lacked bool, err error) {
	var indexed record.Item
	err = s.log.Scan(segment, func(r wal.Record) error {
		return eachEffect(r, func(e effect) error {
			key, isItem := record.ItemKey(e.name)
			if lacked || !isItem || e.item == nil {
				return nil
			}
			found, err := index.Get(db, key, &indexed, false)
			lacked = found && indexed.CAS < e.item.CAS
			return err
		})
	})
	if damage.As(err) != nil { // the replay reports it, if it comes that way
		err = nil
	}
	return lacked, err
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
