package store

import "github.com/cockroachdb/pebble/v2/vfs"

// WithFS returns o with its file system replaced.
func (o Options) WithFS(fs vfs.FS) Options {
	o.fs = fs
	return o
}

// FlushMemtable moves every write so far into a table file.
func (db *DB) FlushMemtable() error {
	if _, err := db.log.applyAll(); err != nil {
		return err
	}
	return db.dir.db.Flush()
}

// OpenBatchSize returns the size of the open batch, and its limit.
func (db *DB) OpenBatchSize() (size, limit int) {
	db.log.mu.Lock()
	defer db.log.mu.Unlock()
	return db.log.open.Len(), db.log.batchSize
}

// AgeExposure makes the oldest unsynced write seem as old as NoSync allows.
func (db *DB) AgeExposure() {
	db.log.mu.Lock()
	defer db.log.mu.Unlock()
	db.log.exposed = db.log.exposed.Add(-maxExposure)
}

// StopTimer keeps the log from syncing writes that nobody waits for.
func (db *DB) StopTimer() {
	db.log.mu.Lock()
	defer db.log.mu.Unlock()
	db.log.armed = true
	db.log.timer.Stop()
}

// FiltersFit reports whether reads may use the last level's filters.
func (db *DB) FiltersFit() bool {
	db.Usage()
	return db.filters.fit.Load()
}

// SyncAfterFailure fails the Member, and has Raft note a snapshot that is ahead of the data.
func (m *Member) SyncAfterFailure(cause error) error {
	m.group.Fail(cause)
	return machine{m.ledger}.Sync(1 << 40)
}
