package datadir

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Checkpoint makes a data directory inside this one, which holds every write that
// Pebble has. The caller must call remove.
func (d *Dir) Checkpoint(ctx context.Context) (path string, remove func() error, err error) {
	fs := d.Guard.FS
	// The clock keeps a reader of an earlier process's checkpoint from finding this one.
	name := strconv.FormatInt(time.Now().UnixMilli(), 10) + "-" + strconv.FormatUint(d.checkpoints.Add(1), 10)
	path = fs.PathJoin(d.Path, disk.CheckpointsDir, name)
	remove = func() error { return fs.RemoveAll(path) }
	err = d.Use(func(db *pebble.DB) error {
		// With the writes in tables, the log can be left out: a copy of a file
		// that is being written cannot be trusted.
		if err := d.Flush(ctx); err != nil {
			return err
		}
		if err := disk.MakeDir(fs, path); err != nil {
			return err
		}
		if err := db.Checkpoint(fs.PathJoin(path, disk.PebbleDir)); err != nil {
			return err
		}
		return writeFormat(fs, path)
	})
	if err != nil {
		return "", nil, errors.Join(fmt.Errorf("make a checkpoint: %w", err), remove())
	}
	return path, remove, nil
}
