package vlog

import (
	"errors"
	"io"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Check fails if Open would find a segment missing or damaged. It changes nothing, so Pebble
// may be open for reading, and it keeps no effects in memory.
func Check(db *pebble.DB, c wal.Config) (err error) {
	from, err := flushedPosition(db)
	if err != nil {
		return err
	}
	list, err := readSegments(db)
	if err != nil {
		return err
	}
	log, err := wal.Load(c)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, log.Close()) }()
	_, err = replay(log, from, func(r wal.Record) error {
		return eachEffect(r, func(e effect) error {
			if number, ok := record.SegmentNumber(e.name); ok && e.kind == pebble.InternalKeyKindDelete {
				delete(list, number)
			}
			return nil
		})
	})
	if err != nil {
		return err
	}
	return list.check(log)
}

// HasPosition reports whether Pebble has ever flushed what a log gave it.
func HasPosition(db *pebble.DB) (bool, error) {
	p, err := flushedPosition(db)
	return p != wal.Start(1), err
}

// HasRecords reports whether a log has had a commit.
func HasRecords(c wal.Config) (used bool, err error) {
	log, err := wal.Load(c)
	if err != nil {
		return false, err
	}
	for _, s := range log.Segments() {
		_ = log.Scan(s.Number, func(wal.Record) error { // one that is half made gives an error, and no record
			used = true
			return io.EOF // one is enough
		})
	}
	return used, log.Close()
}
