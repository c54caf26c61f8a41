package store

import (
	"context"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/space"
)

// With more sublevels in L0 than this, compactions are too far behind to be throttled.
const maxThrottledSublevels = 8

// Usage is the disk space that a DB takes.
type Usage struct {
	// Tables and Logs are the bytes in Pebble's tables and in the log. A
	// compaction in progress, or a backup, takes more for a while.
	Tables, Logs int64

	// Full is set while writes are refused or held back for lack of space.
	Full bool

	// Crowded is set while room should be made under the cap. Slowed is set while that
	// is so far behind that writes wait for it, and whenever Full is.
	Crowded, Slowed bool
}

// Usage measures the DB's disk space.
func (db *DB) Usage() Usage { return Usage(db.space.Measure()) }

// UsageChanged delivers a signal, to one receiver, after Usage has changed.
func (db *DB) UsageChanged() <-chan struct{} { return db.space.Changed() }

// Cap returns Options.MaxDisk and Options.Evict. In a group only the leader evicts.
func (db *DB) Cap() (maxDisk int64, evict bool) {
	return db.options.MaxDisk, db.options.Evict && !db.commits.Suspended()
}

// Busy reports whether clients are reading so much that other work should be throttled.
func (db *DB) Busy() bool { return db.throttle.Busy() }

// tune follows each measurement.
func (db *DB) tune(m *pebble.Metrics, u space.Usage) {
	db.dir.NoteSublevels(int(m.Levels[0].Sublevels))
	if u.Full || u.Slowed && db.options.Evict {
		db.endOldSnapshots()
	}
	db.throttle.Behind.Store(m.Levels[0].Sublevels > maxThrottledSublevels || m.MemTable.Count > 2)
	db.filters.Judge(db.dir.DB, int64(m.Table.Local.LiveSize), db.dir.Budget.Cache)
}

// Compact rewrites the tables that hold span, without their dead entries.
// Until it ends, the new tables take room beside the old.
func (db *DB) Compact(ctx context.Context, span Span) error {
	return db.withEveryWrite(func(pdb *pebble.DB, _ uint64) error {
		lower, upper := record.Bounds(span.From, span.To)
		if string(lower) >= string(upper) {
			return nil
		}
		return db.throttle.Compacting(func() error {
			return db.dir.Guard.Reclaiming(func() error { return damage.OfPebble(pdb.Compact(ctx, lower, upper, false)) })
		})
	})
}

// Stored estimates the bytes that tables hold for span, dead or alive.
func (db *DB) Stored(span Span) (size int64, err error) {
	err = db.dir.Use(func(pdb *pebble.DB) error {
		n, err := pdb.EstimateDiskUsage(record.Bounds(span.From, span.To))
		size = int64(n)
		return damage.OfPebble(err)
	})
	return size, err
}

// TrimLogs moves every write so far into tables, so that a start has nothing to
// replay, and gives back the room of the segments that hold no values.
func (db *DB) TrimLogs(ctx context.Context) error {
	err := db.withEveryWrite(func(*pebble.DB, uint64) error { return db.dir.Log.Trim(ctx) })
	if err == nil && !db.Usage().Full {
		db.dir.Guard.DropBallast() // measuring puts back as much as is needed now
		db.Usage()
	}
	return err
}

// Compression returns the size of the tables for each byte of their entries.
func (db *DB) Compression() (ratio float64, err error) {
	ratio = 1
	err = db.dir.Use(func(pdb *pebble.DB) (err error) {
		ratio, err = index.Compression(pdb)
		return err
	})
	return ratio, err
}
