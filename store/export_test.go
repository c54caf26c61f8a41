package store

import (
	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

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

// AgeSnapshots makes those that are open seem old enough to be ended.
func (db *DB) AgeSnapshots() {
	db.snapshots.mu.Lock()
	defer db.snapshots.mu.Unlock()
	for s := range db.snapshots.open {
		s.taken = s.taken.Add(-snapshotGrace)
	}
}

// ChangeFlagsHere alters an item behind the back of the DB's group.
func (db *DB) ChangeFlagsHere(key string) error {
	var it record.Item
	if _, err := index.Get(db.index, []byte(key), &it, false); err != nil {
		return err
	}
	it.Flags++
	if err := db.log.Load([]byte(key), &it); err != nil {
		return err
	}
	return db.log.Write(func(b *pebble.Batch) error { return index.Put(b, []byte(key), it.AppendHeader(nil), it.Value) })
}
