package store

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Checkpoint makes a data directory inside the DB's own, which holds every
// write made before the call and does not change. Clients are not held up. Its
// tables are hard links, so it takes room only as the DB moves on from them.
// The caller must call remove; the next Open removes what a crash left.
func (db *DB) Checkpoint(ctx context.Context) (path string, remove func() error, err error) {
	return db.checkpoint(ctx, db.flushMemtables)
}

func (db *DB) checkpoint(ctx context.Context, flush func(context.Context, *pebble.DB) error) (path string, remove func() error, err error) {
	fs := db.options.fs
	// The clock keeps a reader of an earlier process's checkpoint from finding this one.
	name := strconv.FormatInt(int64(db.Now()), 10) + "-" + strconv.FormatUint(db.checkpoints.Add(1), 10)
	path = fs.PathJoin(db.dir.path, disk.CheckpointsDir, name)
	remove = func() error { return fs.RemoveAll(path) }
	err = db.reading(func(pdb *pebble.DB) error {
		// With the writes in tables, the log can be left out: a copy of a file
		// that is being written cannot be trusted.
		if err := flush(ctx, pdb); err != nil {
			return err
		}
		if err := disk.MakeDir(fs, path); err != nil {
			return err
		}
		if err := pdb.Checkpoint(fs.PathJoin(path, disk.PebbleDir)); err != nil {
			return err
		}
		return writeFormat(fs, path)
	})
	if err != nil {
		return "", nil, errors.Join(fmt.Errorf("make a checkpoint: %w", err), remove())
	}
	return path, remove, nil
}

// NoteBackup records that a backup has just succeeded, for the statistic
// last_backup_time.
func (db *DB) NoteBackup() error {
	now, err := db.enterWriter()
	if err != nil {
		return err
	}
	defer db.gate.RUnlock()
	db.backupAt.Store(int64(now))
	if db.log.ledger != nil { // each site has its own backups
		return putNumber(db.dir.db, backupAtKey, uint64(now))
	}
	_, err = db.log.add(func(b *pebble.Batch) error { return putNumber(b, backupAtKey, uint64(now)) })
	return err
}
