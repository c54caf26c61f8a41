package store

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"golang.org/x/time/rate"

	"github.com/cairn-kv/cairn/store/internal/archive"
	"github.com/cairn-kv/cairn/store/internal/clock"
	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/reads"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/space"
	"github.com/cairn-kv/cairn/store/internal/tally"
	"github.com/cairn-kv/cairn/store/internal/testhook"
	"github.com/cairn-kv/cairn/store/internal/throttle"
	"github.com/cairn-kv/cairn/store/internal/tier"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

const maxBatchSize = 1 << 20

// DB is the Ordered engine on a log, with Pebble as its index.
type DB struct {
	options  Options
	id       string // tells this DB from any other
	dir      *datadir.Dir
	index    *pebble.DB  // only within dir.Use, or under the gate
	log      *vlog.Store // every write goes through it
	failure  *disk.Failure
	commits  *commit.Pipeline
	cas      commit.CAS
	tier     *tier.Tier
	space    *space.Monitor
	throttle throttle.Throttle
	filters  index.Filters
	reads    *reads.Filter // nil unless it evicts
	counts   *tally.Keeper
	events   events
	dropLog  rate.Sometimes

	snapshots snapshots

	// dropAtLeader removes a damaged item when the commit log answers ErrNoLeader. It returns the
	// commit of that, or 0.
	dropAtLeader func(key []byte, lost *lostItem) Commit

	archive  *archive.Archive // or nil
	archiver atomic.Pointer[archive.Archiver]

	// Locks are taken in this order:
	//
	//	collecting        held for a whole Collect, and by Close
	//	gate              shared by single-key writers; exclusive for a step or a flush
	//	tier.KeyLock      one writer of a key at a time, held while it reads Pebble
	//	dir.Use           shared by readers of Pebble; exclusive for Close
	//	cas
	//	commit.Local's    the one held while it applies a batch
	//	the log's         see package vlog
	//	the tier's shards
	//	the Replica's
	//	the pipeline's
	//	commit.Local's    the one that guards its timer and its sync
	collecting sync.Mutex
	gate       sync.RWMutex
	closed     bool        // under gate
	lists      []*liveKeys // under gate

	flushAt    atomic.Int64 // the Time of a delayed flush, or 0; written under gate
	flushedAt  atomic.Int64 // the Time of the latest flush since Open, or 0
	backupAt   atomic.Int64 // the Time of the latest backup, or 0
	scrubbedAt atomic.Int64 // the Time at which the latest whole Scrub ended, or 0

	swept       atomic.Pointer[sweepResult] // of the latest whole sweep
	sweepMissed atomic.Bool                 // a sweep has had to leave an item that it would have removed

	unfinished atomic.Pointer[[]Job]
}

var _ Ordered = (*DB)(nil)

// Open opens the data directory at path, and creates it, with mode 0700, if it
// does not exist. Only one DB can have a directory open at a time.
//
// A range change that a crash interrupted is still to be finished: either
// protocol.NewServer or rangeops.Resume does that.
func Open(path string, options Options) (*DB, error) {
	db, err := open(path, options, false, openLocalLog)
	if err != nil {
		return nil, err
	}
	noGroup, always := func() string { return "" }, func() bool { return true }
	if err := db.startArchiver(noGroup, always, nil); err != nil {
		return nil, errors.Join(err, db.Close())
	}
	return db, nil
}

func openLocalLog(db *DB) (commit.Log, error) {
	log := commit.NewLocal(db.commits, db.log, db.options.NoSync)
	if db.archive == nil {
		return log, nil
	}
	stamper, err := archive.NewStamper(db.dir)
	log.Stamp = stamper.Stamp
	return log, err
}

// open calls openLog before anything else can use the DB.
func open(path string, options Options, inGroup bool, openLog func(*DB) (commit.Log, error)) (*DB, error) {
	options, err := options.withDefaults()
	if err != nil {
		return nil, err
	}
	if path == "" {
		return nil, errors.New("the data directory's path is empty")
	}
	db := &DB{
		options: options, id: rand.Text(), space: space.NewMonitor(), dropLog: rate.Sometimes{First: 100, Interval: time.Second},
		snapshots: snapshots{open: map[*snapshot]struct{}{}},
	}
	if db.archive, err = options.Archive.open(); err != nil {
		return nil, err
	}
	if db.tier, err = tier.New(options.HotMemory); err != nil {
		return nil, err
	}
	if options.Evict {
		db.reads = reads.New(options.readsMemory())
	}
	db.dir, err = datadir.Open(path, datadir.Config{
		FS: testhook.Of(&options).FS, Budget: options.budget(), LogDir: options.LogDir, Member: inGroup, Logger: options.Logger,
		OpenFiles: options.MaxOpenFiles, SegmentSize: options.SegmentSize, FilterSize: options.filterMemory(), Retain: options.Archive.Backlog, Now: func() int64 { return int64(db.Now()) },
		OnChange: db.space.Wake, AdmitCommit: db.space.AdmitCommit, BeginStall: db.space.BeginStall,
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %q: %w", path, err), db.tier.Close())
	}
	db.index, db.log, db.failure = db.dir.DB, db.dir.Log, db.dir.Failure
	// Pebble gives a batch of half a memtable a memtable of its own.
	db.commits = commit.NewPipeline(db.index, db.failure, int(min(maxBatchSize, db.dir.Budget.Memtable()/8)), options.OnSync)
	db.cas.Pipeline = db.commits
	db.counts = tally.NewKeeper(db.recount)
	db.throttle.Reads = db.tier.Reads
	db.dir.RestWith(func(worked time.Duration) { db.throttle.Rest(throttle.Tables, worked) })

	// Only a single server that archives goes on from the stamp that it has stored.
	err = db.prepare(db.archive != nil && !inGroup)
	if err == nil {
		db.commits.Log, err = openLog(db)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %q: %w", path, err), db.dir.Close(), db.tier.Close())
	}
	if parts := testhook.Of(&options).Parts; parts != nil {
		*parts = testhook.Parts{Dir: db.dir, Commits: db.commits, Archiver: &db.archiver}
	}
	db.space.Start(space.Config{Dir: db.dir, Throttle: &db.throttle, Logger: options.Logger, Follows: db.commits.Suspended, OnMeasure: db.afterMeasuring})
	return db, nil
}

// prepare makes the changes that come before any client's, and reads what a writer must know.
func (db *DB) prepare(keepsStamp bool) error {
	backupAt, err := index.ReadNumber(db.index, record.BackupAtKey)
	if err != nil {
		return err
	}
	db.backupAt.Store(int64(backupAt))
	restored := db.dir.Restored()
	if restored || !keepsStamp {
		if err := archive.Disown(db.dir, restored); err != nil {
			return err
		}
	}
	if restored {
		if err := db.skipReissuedCAS(); err != nil {
			return err
		}
	}
	return db.loadMetadata()
}

// skipReissuedCAS takes a restored store beyond the CAS values that the original went on to issue.
func (db *DB) skipReissuedCAS() error {
	limit, err := index.ReadNumber(db.index, record.CASLimitKey)
	if err != nil {
		return err
	}
	if err := db.putNumberHere(record.CASLimitKey, commit.CASBeyond(limit, time.UnixMilli(int64(db.Now())))); err != nil {
		return err
	}
	// In a group the limit may change only through the leader, so this must not be done again.
	return db.dir.ForgetRestored()
}

// putNumberHere stores metadata durably. It bypasses the pipeline, and so reaches no other site.
func (db *DB) putNumberHere(key string, n uint64) error {
	if err := db.log.Write(func(b *pebble.Batch) error { return index.PutNumber(b, key, n) }); err != nil {
		return err
	}
	return db.log.Sync()
}

// loadMetadata reads what a writer must know.
func (db *DB) loadMetadata() error {
	if err := db.cas.Load(db.index); err != nil {
		return err
	}
	flushAt, err := index.ReadNumber(db.index, record.FlushAtKey)
	if err != nil {
		return err
	}
	db.flushAt.Store(int64(flushAt))
	jobs, err := readJobs(db.index)
	db.unfinished.Store(&jobs)
	return err
}

// Close implements Engine. Every Snapshot must be closed first. After a failed
// write Pebble cannot be shut down safely, so Close returns that failure and
// the directory stays locked until the process ends.
func (db *DB) Close() error {
	db.stopArchiver()
	db.space.Stop()
	if err := db.Err(); err != nil {
		return err
	}
	db.dir.BeginClose()
	db.space.Wait()
	db.collecting.Lock()
	defer db.collecting.Unlock()
	db.gate.Lock()
	defer db.gate.Unlock()
	if db.closed {
		return ErrClosed
	}
	db.closed = true
	logErr := db.commits.Close()
	dirErr := db.dir.Close()
	return errors.Join(cmp.Or(logErr, db.Err(), dirErr), db.tier.Close())
}

// closing reports whether Close has begun.
func (db *DB) closing() bool { return db.space.Life().Err() != nil }

// Wait implements Engine.
func (db *DB) Wait(c Commit) error { return db.commits.Wait(uint64(c)) }

// Failed is closed when a write to the disk has failed, or a file operation has not returned
// for a minute. A full disk does that only once the ballast is used up. The DB then takes no
// more writes, and some calls may never return, so the process should end. The next one
// recovers every acknowledged write.
func (db *DB) Failed() <-chan struct{} { return db.failure.Done() }

// Err returns why the DB has failed, or nil.
func (db *DB) Err() error { return db.commits.Err() }

// Now implements Engine.
func (db *DB) Now() Time {
	if db.options.Clock != nil {
		return TimeOf(db.options.Clock())
	}
	return Time(clock.Now())
}

// Info implements Engine.
func (db *DB) Info() string { return "pebble" }

// withEveryWrite runs fn once Pebble shows every write so far, of which newest is the
// latest, unless the DB is closed.
func (db *DB) withEveryWrite(fn func(pdb *pebble.DB, newest uint64) error) error {
	return db.dir.Use(func(pdb *pebble.DB) error {
		newest, err := db.commits.ApplyAll()
		if err != nil {
			return err
		}
		return fn(pdb, newest)
	})
}
