package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/wal"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

const (
	formatVersion = 1
	formatPrefix  = "cairn format "
)

// directory is an open, locked data directory.
type directory struct {
	path  string
	db    *pebble.DB
	lock  *pebble.Lock
	guard *disk.Guard
	logs  outsideLogs
}

// openDirectory fits o to the size of the file system. listen may add to
// Pebble's event listener.
func openDirectory(path string, o *Options, onFull func(), listen func(*pebble.EventListener)) (d directory, err error) {
	formatted, err := checkDirectory(o.fs, path)
	if err != nil {
		return d, err
	}
	if _, err := o.fs.Stat(o.fs.PathJoin(path, disk.MemberFile)); err == nil && !o.member {
		return d, errors.New("it belongs to a site of a replicated group: serve it with its -R and write through a client, or make a single server of it with cairn restore")
	}
	dbPath := o.fs.PathJoin(path, disk.PebbleDir)
	if !formatted {
		if err := disk.MakeDir(o.fs, dbPath); err != nil {
			return d, err
		}
	}
	if usage, err := o.fs.GetDiskUsage(path); err == nil && usage.TotalBytes > 0 {
		if o.MaxDisk > int64(usage.TotalBytes) {
			o.Logger.Warn("the disk cap is larger than the file system, so the disk will fill first, and nothing will be evicted")
		}
		o.room = min(o.room, int64(usage.TotalBytes))
	}
	d = directory{path: path, guard: disk.NewGuard(o.fs, dbPath, o.fs.PathJoin(path, disk.BallastDir), onFull)}
	d.guard.WorkingRoom = o.MaxDisk / 5
	if d.lock, err = pebble.LockDirectory(dbPath, d.guard); err != nil {
		return d, lockError(err)
	}
	options := pebbleOptions(*o, d.guard, func(err error) { _ = d.guard.Fail(err) }) // Err reports it
	options.Lock, options.ErrorIfNotExists, options.ErrorIfNotPristine = d.lock, formatted, !formatted
	listen(options.EventListener)
	err = errors.Join(o.fs.RemoveAll(o.fs.PathJoin(path, disk.CheckpointsDir)), bringLogsHome(o.fs, path))
	if err == nil && o.LogDir != "" {
		d.logs, err = newOutsideLogs(o.fs, path, o.LogDir)
		options.WALDir, options.WALRecoveryDirs = d.logs.folder, []wal.Dir{{FS: d.guard, Dirname: dbPath}}
	}
	if err != nil {
		return d, errors.Join(err, d.lock.Close())
	}
	if d.db, err = d.openPebble(dbPath, options); err != nil {
		return d, err
	}
	if !formatted {
		if err := writeFormat(o.fs, path); err != nil {
			return d, errors.Join(err, d.close(false))
		}
	}
	return d, nil
}

// openPebble opens on another goroutine, which a fatal error stops for good.
func (d directory) openPebble(path string, options *pebble.Options) (*pebble.DB, error) {
	d.guard.WaitAtMost(closePatience)
	defer d.guard.WaitAtMost(0)
	// Open waits for its flush, which Pebble would retry for ever.
	var opening atomic.Bool
	opening.Store(true)
	defer opening.Store(false)
	options.EventListener.FlushEnd = tee(options.EventListener.FlushEnd, func(info pebble.FlushInfo) {
		if opening.Load() && disk.IsFull(info.Err) {
			options.Logger.Fatalf("%w", info.Err)
		}
	})

	var db *pebble.DB
	done := make(chan error, 1)
	go func() {
		var err error
		db, err = pebble.Open(path, options)
		done <- err
	}()
	select {
	case err := <-done:
		if err != nil {
			_ = d.lock.Close() // the error from Open is the one to report
			return nil, openError(err)
		}
		return db, d.guard.Err()
	case <-d.guard.Failed():
		return nil, d.guard.Err()
	}
}

func tee[T any](first, second func(T)) func(T) {
	return func(event T) {
		first(event)
		second(event)
	}
}

// close is told whether every write is in a table.
func (d directory) close(flushed bool) error {
	err := errors.Join(d.db.Close(), d.guard.Err())
	if err == nil && flushed {
		err = d.logs.forget(d.guard.FS, d.path)
	}
	return errors.Join(err, d.lock.Close())
}

var errNoDatabase = fmt.Errorf("its database, %s/, is missing or incomplete: restore it from a backup", disk.PebbleDir)

func lockError(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return errNoDatabase
	case errors.Is(err, ErrLocked):
		return fmt.Errorf("%w: stop it or choose another directory", ErrLocked)
	}
	return err
}

func openError(err error) error {
	switch {
	case errors.Is(err, pebble.ErrDBDoesNotExist):
		return errNoDatabase
	case errors.Is(err, pebble.ErrDBNotPristine):
		return fmt.Errorf("it holds a database but no %s file: restore that file from a backup", disk.FormatFile)
	}
	return err
}

// checkDirectory is checkFormat, and refuses what only looks like a new directory.
func checkDirectory(fsys vfs.FS, path string) (formatted bool, err error) {
	if _, err := fsys.Stat(fsys.PathJoin(path, disk.RestoreDir)); err == nil {
		return false, errors.New("a restore into it has not finished: run cairn restore again")
	}
	if _, err := fsys.Stat(fsys.PathJoin(path, disk.ManifestFile)); err == nil {
		return false, errors.New("it is a backup: make a data directory from it with cairn restore")
	}
	return checkFormat(fsys, path)
}

// checkFormat reports whether path has a format file, and fails unless this
// release can read the format that it names.
func checkFormat(fsys vfs.FS, path string) (found bool, err error) {
	f, err := fsys.Open(fsys.PathJoin(path, disk.FormatFile))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if errors.Is(err, syscall.ENOTDIR) {
		return false, syscall.ENOTDIR
	}
	if err != nil {
		return false, err
	}
	content, err := io.ReadAll(io.LimitReader(f, 64))
	if err := errors.Join(err, f.Close()); err != nil {
		return false, err
	}
	line, _, _ := strings.Cut(string(content), "\n")
	number, ok := strings.CutPrefix(strings.TrimSpace(line), formatPrefix)
	version, err := strconv.Atoi(number)
	if !ok || err != nil || version < 1 {
		return false, fmt.Errorf("its %s file holds %q, which is not a Cairn format version", disk.FormatFile, line)
	}
	if version > formatVersion {
		return false, fmt.Errorf("%w (format %d; this release reads format %d): upgrade Cairn", ErrNewerFormat, version, formatVersion)
	}
	return true, nil
}

func writeFormat(fsys vfs.FS, path string) error {
	return disk.Replace(fsys, fsys.PathJoin(path, disk.FormatFile), fmt.Appendf(nil, "%s%d\n", formatPrefix, formatVersion))
}
