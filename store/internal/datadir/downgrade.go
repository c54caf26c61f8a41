package datadir

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// CheckpointInFormat1 is Checkpoint for a release that reads only format 1. That has every
// value in Pebble, so this is a copy of the data, and takes as much room.
func (d *Dir) CheckpointInFormat1(ctx context.Context) (path string, remove func() error, err error) {
	source, removeSource, err := d.Checkpoint(ctx)
	if err != nil {
		return "", nil, err
	}
	path = source + "-format1"
	remove = func() error { return os.RemoveAll(path) }
	if err := errors.Join(d.downgrade(ctx, source, path), removeSource()); err != nil {
		return "", nil, errors.Join(fmt.Errorf("make a checkpoint in format 1: %w", err), remove())
	}
	return path, remove, nil
}

// downgrade makes a directory of format 1 with the content of another.
func (d *Dir) downgrade(ctx context.Context, from, to string) (err error) {
	r, err := d.OpenReader(ctx, from)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	if err := disk.MakeDir(vfs.Default, to); err != nil {
		return err
	}
	var buffer []byte
	tables, err := r.WriteTables(ctx, to, func(_ []byte, it *record.Item) ([]byte, error) {
		buffer = append(it.AppendHeader(buffer[:0]), it.Value...)
		return buffer, nil
	})
	if err != nil {
		return r.Explain(err)
	}
	if err := assemble(ctx, filepath.Join(to, disk.PebbleDir), tables); err != nil {
		return err
	}
	return WriteFormat(vfs.Default, to, 1)
}

// assemble makes a database of tables. Pebble cannot survive a failure to write its
// manifest, as on a full disk, so it runs on a goroutine that such a failure stops for good.
func assemble(ctx context.Context, path string, tables []string) error {
	done := make(chan error, 1)
	report := func(err error) {
		select {
		case done <- err:
		default:
		}
	}
	go func() {
		db, err := OpenPebble(path, &pebble.Options{
			FS:                 disk.Scratch(vfs.Default, path),
			FormatMajorVersion: index.Format, DisableWAL: true, DisableAutomaticCompactions: true, DisableTableStats: true,
			CacheSize: 1 << 20, MemTableSize: 256 << 10, Logger: disk.Logger{Log: hclog.NewNullLogger(), Fatal: report},
		}, 0)
		if err == nil {
			err = errors.Join(db.Ingest(ctx, tables), db.Close())
		}
		report(err)
	}()
	return <-done
}
