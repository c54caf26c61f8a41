package store

import (
	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/tally"
)

// Range deletions that pile up in one memtable slow every read, and a test
// suite may flush before each of its tests.
const flushesPerMemtable = 64

// Flush implements Engine. A delayed flush survives a restart.
func (db *DB) Flush(at Time) (Commit, error) {
	now, err := db.enterAlone()
	if err != nil {
		return 0, err
	}
	defer db.gate.Unlock()
	if at <= now {
		return db.removeAll(now)
	}
	c, err := db.commits.Add(func(b *pebble.Batch) error { return index.PutNumber(b, record.FlushAtKey, uint64(at)) })
	if err == nil {
		db.flushAt.Store(int64(at))
	}
	return Commit(c), err
}

// begin starts an operation and returns its time. It first carries out a
// delayed flush that has fallen due. No timer is needed for that: since every
// operation begins here, whatever the flush finds was written before its time.
func (db *DB) begin() (Time, error) {
	now := db.Now()
	if !db.flushDue(now) {
		return now, nil
	}
	db.gate.Lock()
	defer db.gate.Unlock()
	return now, db.catchUp(now)
}

// enterAlone is begin for an operation that excludes other writers. On success
// the caller holds gate.
func (db *DB) enterAlone() (Time, error) {
	db.gate.Lock()
	now := db.Now()
	err := db.catchUp(now)
	if err == nil {
		err = db.commits.MakeRoom()
	}
	if err != nil {
		db.gate.Unlock()
	}
	return now, err
}

func (db *DB) flushDue(now Time) bool {
	at := Time(db.flushAt.Load())
	return at != 0 && at <= now
}

// catchUp needs gate.
func (db *DB) catchUp(now Time) (err error) {
	if db.closed {
		return ErrClosed
	}
	if db.flushDue(now) {
		_, err = db.removeAll(Time(db.flushAt.Load()))
	}
	return err
}

// removeAll needs gate.
func (db *DB) removeAll(now Time) (Commit, error) {
	note := db.flushNote()
	c, err := db.tier.InvalidateAll(func() (uint64, error) {
		return db.commits.Add(func(b *pebble.Batch) error {
			if err := index.DeleteAll(b); err != nil || note == nil {
				return err
			}
			return b.LogData(note, nil)
		})
	})
	if err != nil {
		return 0, err
	}
	db.flushAt.Store(0)
	return Commit(c), db.noteFlush(now, c)
}

func (db *DB) noteFlush(now Time, c uint64) error {
	db.flushedAt.Store(int64(now))
	db.counts.Offer(&tally.Count{Began: int64(now), Commit: c})
	if db.events.flushes.Add(1)%flushesPerMemtable != 0 {
		return nil
	}
	if err := db.commits.ApplyIfLocal(c); err != nil {
		return err
	}
	_, err := db.index.AsyncFlush()
	return err
}
