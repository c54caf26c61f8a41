package store

import (
	"crypto/rand"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// DB is the Ordered engine on Pebble.
type DB struct {
	options Options
	id      string // tells this DB from any other
	dir     directory
	log     *commitLog
	cas     casSource
	tier    *tier
	space   *space
	pace    pacer
	filters filters
	counts  counts
	events  events

	// The order of these locks is given with type tier.
	gate   sync.RWMutex
	life   sync.RWMutex
	closed bool // written under both

	flushAt   atomic.Int64 // the Time of a delayed flush, or 0; written under gate
	flushedAt atomic.Int64 // the Time of the latest flush since Open, or 0

	backupAt    atomic.Int64 // the Time of the latest backup, or 0
	checkpoints atomic.Uint64

	unfinished atomic.Pointer[[]Job]
}

var _ Ordered = (*DB)(nil)

// Open opens the data directory at path, and creates it, with mode 0700, if it
// does not exist. Only one DB can have a directory open at a time.
//
// A range change that a crash interrupted is still to be finished: either
// protocol.NewServer or rangeops.Resume does that.
func Open(path string, options Options) (*DB, error) { return open(path, options, nil) }

// open calls attach, if it is set, before anything else can use the DB.
func open(path string, options Options, attach func(*DB) error) (*DB, error) {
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
	db := &DB{options: options, id: rand.Text(), tier: tier, space: newSpace()}
	db.counts.turn = make(chan struct{}, 1)
	if db.dir, err = openDirectory(path, &db.options, func() { signal(db.space.wake) }, db.listen); err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %q: %w", path, err), tier.close())
	}
	if options.MaxDisk == 0 { // under a cap, room may not wait
		db.dir.guard.Pace(db.restFromTables)
	}
	db.log = newCommitLog(db.dir, db.options)
	db.cas.log = db.log
	if err = errors.Join(db.loadBackupTime(), db.loadMetadata()); err == nil && attach != nil {
		err = attach(db)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("data directory %q: %w", path, err), db.Close())
	}
	db.Usage()
	db.space.watcher.Go(db.watchSpace)
	return db, nil
}

// listen subscribes to Pebble's events. Pebble holds its lock while it reports them.
func (db *DB) listen(l *pebble.EventListener) {
	l.FlushEnd = func(pebble.FlushInfo) { signal(db.space.wake) }
	l.CompactionEnd = func(pebble.CompactionInfo) { signal(db.space.wake) }
	l.WriteStallBegin = func(pebble.WriteStallBeginInfo) {
		db.events.stalls.Add(1)
		db.events.stalledAt.Store(time.Now().UnixMicro())
	}
	l.WriteStallEnd = func() { db.events.stallMicros.Add(uint64(max(0, time.Now().UnixMicro()-db.events.stalledAt.Load()))) }
}

func (db *DB) loadBackupTime() error {
	at, err := readNumber(db.dir.db, backupAtKey)
	db.backupAt.Store(int64(at))
	return err
}

// loadMetadata reads what a writer must know.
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
	if err := db.Err(); err != nil {
		db.stopWatching()
		return err
	}
	db.dir.guard.WaitAtMost(closePatience)
	db.stopWatching()
	db.space.watcher.Wait()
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
		flushed := db.flushForClose()
		if err = db.Err(); err == nil {
			err = db.dir.close(flushed)
		}
	}
	return errors.Join(err, db.tier.close())
}

func (db *DB) stopWatching() { db.space.stopOnce.Do(func() { close(db.space.stop) }) }

// Wait implements Engine.
func (db *DB) Wait(c Commit) error {
	if db.options.NoSync {
		return db.log.syncIfOverdue(c)
	}
	return db.log.sync(c)
}

// Failed is closed when a write to the disk has failed for any reason but lack
// of room. The DB then takes no more writes, and some calls may never return, so
// the process should end. The next one recovers every acknowledged write.
func (db *DB) Failed() <-chan struct{} { return db.dir.guard.Failed() }

// Err returns why the DB has failed, or nil.
func (db *DB) Err() error { return db.log.failure() }

// Now implements Engine.
func (db *DB) Now() Time {
	if db.options.Clock != nil {
		return TimeOf(db.options.Clock())
	}
	return systemTime()
}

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
