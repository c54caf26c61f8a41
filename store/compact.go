package store

import (
	"context"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// Compact rewrites the tables that hold span, without their dead entries.
// Until it ends, the new tables take room beside the old.
func (db *DB) Compact(ctx context.Context, span Span) error {
	return db.reading(func(pdb *pebble.DB) error {
		if _, err := db.log.applyAll(); err != nil {
			return err
		}
		lower, upper := span.bounds()
		if string(lower) >= string(upper) {
			return nil
		}
		db.pace.compacting.Add(1)
		defer db.pace.compacting.Add(-1)
		return db.dir.guard.Reclaiming(func() error { return pdb.Compact(ctx, lower, upper, false) })
	})
}

// Stored estimates the bytes that tables hold for span, dead or alive.
func (db *DB) Stored(span Span) (size int64, err error) {
	err = db.reading(func(pdb *pebble.DB) error {
		lower, upper := span.bounds()
		n, err := pdb.EstimateDiskUsage(lower, upper)
		size = int64(n)
		return err
	})
	return size, err
}

// TrimLogs moves every write so far into tables, so that a start has nothing to
// replay, and gives back the room of the write-ahead logs.
func (db *DB) TrimLogs(ctx context.Context) error {
	err := db.reading(func(pdb *pebble.DB) error {
		// A flush goes on to a new log, which may be an old file reused, and only
		// the logs closed before a flush are sure to be spent after it.
		for range 3 {
			closed := db.dir.guard.ClosedLogs()
			if err := db.flushMemtables(ctx, pdb); err != nil {
				return err
			}
			if err := db.dir.guard.EmptyLogs(closed); err != nil {
				return err
			}
		}
		return nil
	})
	if err == nil && !db.Usage().Full {
		db.dir.guard.DropBallast() // measuring puts back as much as is needed now
		db.Usage()
	}
	return err
}

func (db *DB) flushMemtables(ctx context.Context, pdb *pebble.DB) error {
	if _, err := db.log.applyAll(); err != nil {
		return err
	}
	return db.flushApplied(ctx, pdb)
}

func (db *DB) flushApplied(ctx context.Context, pdb *pebble.DB) error {
	flushed, err := pdb.AsyncFlush()
	if err != nil {
		return err
	}
	select {
	case <-flushed:
		return db.dir.guard.Err()
	case <-db.Failed():
		return db.Err()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// flushForClose spares the next start a replay, and the room for one. If it
// cannot, the log has every write.
func (db *DB) flushForClose() (flushed bool) {
	ctx, cancel := context.WithTimeout(context.Background(), closePatience)
	defer cancel()
	return db.flushMemtables(ctx, db.dir.db) == nil && db.dir.guard.EmptyLogs(db.dir.guard.ClosedLogs()) == nil
}

// closePatience is how long Close waits for a full disk to have room.
const closePatience = 5 * time.Second

// Compression returns the size of the tables for each byte of their entries.
func (db *DB) Compression() (ratio float64, err error) {
	const keyTrailer = 8 // part of the overhead, which Pebble counts with the key
	var stored, raw uint64
	err = db.reading(func(pdb *pebble.DB) error {
		levels, err := pdb.SSTables(pebble.WithProperties())
		for _, tables := range levels {
			for _, t := range tables {
				stored += t.Size
				raw += t.Properties.RawKeySize + t.Properties.RawValueSize + t.Properties.NumEntries*(entryOverhead-keyTrailer)
			}
		}
		return err
	})
	if raw == 0 {
		return 1, err
	}
	return float64(stored) / float64(raw), err
}
