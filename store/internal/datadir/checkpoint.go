package datadir

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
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
	err = d.Use(func(*pebble.DB) error {
		if err := disk.MakeDir(fs, path); err != nil {
			return err
		}
		if err := d.Log.Checkpoint(ctx, fs.PathJoin(path, disk.PebbleDir), fs.PathJoin(path, disk.LogDir)); err != nil {
			return err
		}
		if err := disk.Copy(fs, fs.PathJoin(d.Path, disk.IdentityFile), fs.PathJoin(path, disk.IdentityFile)); err != nil {
			return err
		}
		return WriteFormat(fs, path, FormatVersion)
	})
	if err != nil {
		return "", nil, errors.Join(fmt.Errorf("make a checkpoint: %w", damage.OfPebble(err)), remove())
	}
	return path, remove, nil
}
