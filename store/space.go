package store

import (
	"context"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/space"
)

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

	// Reclaim is what a compaction.Crawler should do about it.
	Reclaim Reclaim
}

// Reclaim is a way to give room back.
type Reclaim uint8

// The ways to give room back.
const (
	ReclaimRoutinely     = Reclaim(space.Routine)     // there is no hurry
	ReclaimSoon          = Reclaim(space.CollectSoon) // the cap is near, so collect every sparse segment
	ReclaimAll           = Reclaim(space.CollectAll)  // writes are refused, so free all that is dead
	ReclaimByEvicting    = Reclaim(space.Evict)       // evict, unless dead data is about to be freed
	ReclaimByEvictingNow = Reclaim(space.EvictNow)    // writes are waiting, so evict at once
)

// Usage measures the DB's disk space.
func (db *DB) Usage() Usage {
	s := db.space.Measure()
	return Usage{Tables: s.Tables, Logs: s.Log, Full: s.Full(), Crowded: s.Crowded, Slowed: s.Writes != space.Admit, Reclaim: Reclaim(s.Reclaim)}
}

// Allocated returns the bytes that the tables and the log take in a data directory, which need not be open.
func Allocated(dir string) int64 {
	return disk.Allocated(vfs.Default, filepath.Join(dir, disk.PebbleDir)) + disk.Allocated(vfs.Default, filepath.Join(dir, disk.LogDir))
}

// UsageChanged delivers a signal, to one receiver, after Usage has changed.
func (db *DB) UsageChanged() <-chan struct{} { return db.space.Changed() }

// Cap returns Options.MaxDisk and Options.Evict. In a group only the leader evicts.
func (db *DB) Cap() (maxDisk int64, evict bool) {
	return db.options.MaxDisk, db.options.Evict && !db.commits.Suspended()
}

// Busy reports whether clients are reading so much that other work should be throttled.
func (db *DB) Busy() bool { return db.throttle.Busy() }

func (db *DB) afterMeasuring(s space.State) {
	if s.EndSnapshots {
		db.endOldSnapshots()
	}
	db.filters.Judge(db.index, s.Tables, db.dir.Budget.Cache)
}

// Compact rewrites the tables that hold span, without their dead entries.
// Until it ends, the new tables take room beside the old.
func (db *DB) Compact(ctx context.Context, span Span) error {
	return db.withEveryWrite(func(*pebble.DB, uint64) error {
		lower, upper := record.Bounds(span.From, span.To)
		if string(lower) >= string(upper) {
			return nil
		}
		return db.throttle.Compacting(func() error { return db.dir.Compact(ctx, lower, upper) })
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
	err := db.withEveryWrite(func(*pebble.DB, uint64) error { return db.log.Trim(ctx) })
	if err == nil {
		db.space.ShrinkBallast()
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
