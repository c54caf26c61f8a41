package store

import (
	"context"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/testhook"
)

// WithFS returns o with its file system replaced.
func (o Options) WithFS(fs vfs.FS) Options {
	testhook.Of(&o).FS = fs
	return o
}

// FlushMemtable moves every write so far into a table file.
func (db *DB) FlushMemtable() error {
	return db.withEveryWrite(func(*pebble.DB, uint64) error { return db.dir.Log.Flush(context.Background()) })
}

// OpenBatchSize returns the size of the open batch, and its limit.
func (db *DB) OpenBatchSize() (size, limit int) { return db.commits.OpenBatch() }

// AgeExposure makes the oldest unsynced write seem as old as NoSync allows.
func (db *DB) AgeExposure() { db.commits.Log.(*commit.Local).Age(commit.MaxExposure) }

// StopTimer keeps the log from syncing writes that nobody waits for.
func (db *DB) StopTimer() { db.commits.Log.(*commit.Local).StopTimer() }

// FiltersFit reports whether reads may use the last level's filters.
func (db *DB) FiltersFit() bool {
	db.Usage()
	return db.filters.Fit()
}

// SyncAfterFailure fails the Member, and has Raft note a snapshot that is ahead of the data.
func (m *Member) SyncAfterFailure(cause error) error {
	m.group.Fail(cause)
	return m.replica.Machine().Sync(1 << 40)
}

// Tick makes it seem to the watchdog that so many seconds have passed.
func (db *DB) Tick(seconds int) {
	for range seconds {
		db.dir.Guard.Tick()
	}
}

// AgeSnapshots makes those that are open seem old enough to be ended.
func (db *DB) AgeSnapshots() {
	db.snapshots.mu.Lock()
	defer db.snapshots.mu.Unlock()
	for s := range db.snapshots.open {
		s.taken = s.taken.Add(-snapshotPatience)
	}
}

// ChangeFlagsHere alters an item behind the back of the DB's group.
func (db *DB) ChangeFlagsHere(key string) error {
	var it record.Item
	_, err := index.Get(db.dir.DB, []byte(key), &it, false)
	if it.Flags++; err != nil {
		return err
	}
	if err := db.dir.Log.Load([]byte(key), &it); err != nil {
		return err
	}
	return db.dir.Log.Write(func(b *pebble.Batch) error { return index.Put(b, []byte(key), it.AppendHeader(nil), it.Value) })
}

// WithSizes returns o with a new base due after so many bytes of log, and sent in parts of the given size.
func (o Options) WithSizes(minReplay int64, partSize int) Options {
	hooks := testhook.Of(&o)
	hooks.MinReplay, hooks.PartSize = minReplay, partSize
	return o
}

// KillArchiver stops it in the middle of whatever it is doing.
func (db *DB) KillArchiver() { db.archiver.Swap(nil).Stop(0) }
