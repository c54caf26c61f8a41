package store

import (
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/replica"
	"github.com/cairn-kv/cairn/store/internal/space"
)

// site is a DB as its group sees it. It is the replica.Leader, Follower and Inspector.
type site struct {
	db   *DB
	jobs JobRunner
}

func (s site) Lock()       { s.db.gate.Lock() }
func (s site) Unlock()     { s.db.gate.Unlock() }
func (s site) Load() error { return s.db.loadMetadata() }

func (s site) Resume(e *replica.Epoch) { s.jobs.Resume(e.Context, &epochEngine{DB: s.db, epoch: e}) }

// Tick carries out a delayed flush that no request has met. If that fails, the next leader will.
func (s site) Tick() { _, _ = s.db.begin() }

// Resign forgets a delayed flush, which is for the leader to carry out.
func (s site) Resign() { s.db.flushAt.Store(0) }

func (s site) Deleted()               { s.db.events.deletes.Add(1) }
func (s site) Flushed(c uint64) error { return s.db.noteFlush(s.db.Now(), c) }

// Installed counts as a flush, since the crawler has the old data to clear away.
func (s site) Installed() { s.db.events.flushes.Add(1) }

func (s site) Now() int64 { return int64(s.db.Now()) }

func (s site) Condition() (c consensus.Condition) {
	if s.db.space.DiskFull() {
		c.Trouble = "its disk is full"
	} else if err := s.db.Health(); err != nil {
		c.Trouble = err.Error()
	}
	if a := s.db.archiver.Load(); a != nil {
		c.Archived = a.Progress()
	}
	c.AtCap = s.db.space.Writes() == space.RefuseAtCap
	return c
}

func (s site) Snapshot(now int64) replica.Hash {
	var taken *snapshot
	err := s.db.dir.Use(func(*pebble.DB) error {
		taken = s.db.newSnapshot(Time(now))
		return nil
	})
	return func(ctx context.Context) (items uint64, sum string, _ error) {
		if err != nil {
			return 0, "", err
		}
		items, sum, err := taken.hash(ctx)
		return items, sum, errors.Join(err, taken.Close())
	}
}
