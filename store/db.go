package store

import (
	"errors"
	"fmt"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
)

// DB is the Ordered engine on Pebble.
type DB struct {
	options Options
	dir     directory
	log     *commitLog
	cas     casSource
	tier    *tier
	counts  counts

	// The order of these locks is given with type tier.
	gate   sync.RWMutex
	life   sync.RWMutex
	closed bool // written under both

	flushAt   atomic.Int64 // the Time of a delayed flush, or 0; written under gate
	flushedAt atomic.Int64 // the Time of the latest flush since Open, or 0

	flushes int // guarded by gate

	unfinished atomic.Pointer[[]Job]
}

var _ Ordered = (*DB)(nil)

// Open opens the data directory at path, and creates it, with mode 0700, if it
// does not exist. Only one DB can have a directory open at a time.
//
// A range change that a crash interrupted is still to be finished: either
// protocol.NewServer or rangeops.Resume does that.
func Open(path string, options Options) (*DB, error) {
	options, err := options.withDefaults()
	if err != nil {
		return nil, err
	}
	if path == "" {
		return nil, errors.New("the data directory's path is empty")
	}
	tier, err := newTier(options.HotMemory)
	if err != nil {
		return nil, err
	}
	dir, err := openDirectory(path, options)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %q: %w", path, err), tier.close())
	}
	log := newCommitLog(dir.db, options.memtableSize())
	db := &DB{options: options, dir: dir, log: log, cas: casSource{log: log}, tier: tier}
	db.counts.turn = make(chan struct{}, 1)
	if err := db.loadMetadata(); err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %q: %w", path, err), db.Close())
	}
	return db, nil
}

func (db *DB) loadMetadata() error {
	limit, err := readNumber(db.dir.db, casLimitKey)
	if err != nil {
		return err
	}
	db.cas.last, db.cas.limit = limit, limit
	flushAt, err := readNumber(db.dir.db, flushAtKey)
	if err != nil {
		return err
	}
	db.flushAt.Store(int64(flushAt))
	jobs, err := readJobs(db.dir.db)
	db.unfinished.Store(&jobs)
	return err
}

// Close implements Engine. Every Snapshot must be closed first. After a failed
// write Pebble cannot be shut down safely, so Close returns that failure and
// the directory stays locked until the process ends.
func (db *DB) Close() error {
	db.gate.Lock()
	defer db.gate.Unlock()
	db.life.Lock()
	defer db.life.Unlock()
	if db.closed {
		return ErrClosed
	}
	db.closed = true
	err := db.log.close()
	if err == nil {
		err = db.dir.close()
	}
	return errors.Join(err, db.tier.close())
}

// Wait implements Engine.
func (db *DB) Wait(c Commit) error {
	if db.options.NoSync {
		return db.log.syncIfOverdue(c)
	}
	return db.log.sync(c)
}

// Failed is closed when a write to the disk has failed. The DB then takes no
// more writes, and Close returns the cause. Opening the directory in a new
// process recovers every write that was acknowledged.
func (db *DB) Failed() <-chan struct{} { return db.log.failed }

// Now implements Engine.
func (db *DB) Now() Time { return TimeOf(db.options.Clock()) }

// Info implements Engine.
func (db *DB) Info() string { return "pebble" }

// reading runs fn, which may use Pebble, unless the DB is closed.
func (db *DB) reading(fn func(*pebble.DB) error) error {
	db.life.RLock()
	defer db.life.RUnlock()
	if db.closed {
		return ErrClosed
	}
	return fn(db.dir.db)
}
