// Package datadir is the data directory: its format, its lock, the opening and
// closing of what is in it, and copies of it.
//
// A [Dir] is a directory that is open for writing, by one process at a time. An image is
// the files of one at rest, wherever they lie, and a [Reader] reads it without changing it.
//
//   - The format is checked before anything is opened, so a directory from a later
//     release is refused untouched.
//   - Pebble takes a damaged manifest for a short one, and deletes the tables that it then
//     does not know. So all that a start relies on is first checked without writing.
//   - The format file is written last. A directory that has it must have its database,
//     and never comes up empty in its place.
//   - A directory of format 1 has no log but Pebble's own. Opening Pebble moves that into
//     tables. An empty log is then made, and only then is the format raised. So a crash
//     leaves a sound directory of one format or the other.
//   - A checkpoint is itself a data directory, and does not change.
package datadir

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"
	"golang.org/x/sync/semaphore"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/vlog"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// roomTimeout is how long opening and closing wait for a full disk to have room.
const roomTimeout = 5 * time.Second

const (
	// A segment is 1/128 of the room, within these bounds. Eviction frees one at a time.
	minSegmentSize = 256 << 10
	maxSegmentSize = 16 << 20

	// maxReplay bounds the log that a start must read.
	maxReplay = 128 << 20
)

// ErrClosed means that the Dir has been closed.
var ErrClosed = errors.New("store is closed")

// Config says how to open a directory.
type Config struct {
	FS     vfs.FS
	Budget index.Budget
	LogDir string // if set, the log is written there
	Member bool   // whether it may belong to a site of a group
	Logger hclog.Logger

	// SegmentSize is that of the log's segments. The default suits the Budget.
	SegmentSize int64

	// OpenFiles bounds the tables and segments that stay open, those of OpenReader included. The
	// default is DefaultOpenFiles.
	OpenFiles int

	// FilterSize and Retain are those of vlog.Config.
	FilterSize, Retain int64

	// Now gives the time in Unix milliseconds.
	Now func() int64

	// OnChange is called when the room that the directory takes has changed, or a
	// write has found the disk full. It must not block.
	OnChange func()

	// AdmitCommit, if set, is called before each commit, and may hold it back. BeginStall, if set, is
	// called when Pebble holds one back, and its result when that ends.
	AdmitCommit func()
	BeginStall  func() (end func())
}

// Dir is an open, locked data directory.
type Dir struct {
	Path        string
	Budget      index.Budget // fitted to the size of the file system
	SegmentSize int64
	Guard       *disk.Guard
	Failure     *disk.Failure // the Guard's

	// These may be used directly only by those that end before Close. Others call Use.
	// All writes go through Log.
	DB  *pebble.DB
	Log *vlog.Store

	opened atomic.Pointer[vlog.Store] // Log, for Pebble's events

	logger      hclog.Logger
	options     *pebble.Options
	lock        *pebble.Lock
	logs        outsideLogs
	checkpoints atomic.Uint64
	damaged     damagedTables
	stopTicks   func()
	imageFiles  OpenFiles // each share
	imageShares *semaphore.Weighted

	life   sync.RWMutex // exclusive for Close
	closed bool
}

// Open opens a directory, and creates it if need be.
func Open(path string, c Config) (d *Dir, err error) {
	format, err := checkDirectory(c.FS, path)
	if err != nil {
		return nil, err
	}
	if disk.Exists(c.FS, c.FS.PathJoin(path, disk.MemberFile)) && !c.Member {
		return nil, errors.New("it belongs to a site of a replicated group: serve it with its -R and write through a client, or make a single server of it with cairn restore")
	}
	dbPath := c.FS.PathJoin(path, disk.PebbleDir)
	if format == 0 {
		if err := disk.MakeDir(c.FS, dbPath); err != nil {
			return nil, err
		}
	}
	if usage, err := c.FS.GetDiskUsage(path); err == nil && usage.TotalBytes > 0 {
		if c.Budget.MaxDisk > int64(usage.TotalBytes) {
			c.Logger.Warn("the disk cap is larger than the file system, so the disk will fill first, and nothing will be evicted")
		}
		c.Budget.Room = min(c.Budget.Room, int64(usage.TotalBytes))
	}
	d = &Dir{Path: path, Budget: c.Budget, logger: c.Logger, Guard: disk.NewGuard(c.FS, dbPath, c.FS.PathJoin(path, disk.BallastDir), c.OnChange)}
	d.Failure = d.Guard.Failure
	d.Guard.WorkingRoom = c.Budget.MaxDisk / 5
	if d.lock, err = pebble.LockDirectory(dbPath, d.Guard); err != nil {
		return nil, lockError(dbPath, err)
	}
	d.Guard.WaitAtMost(roomTimeout)
	if err := d.prepare(c, format); err != nil {
		return nil, errors.Join(err, d.lock.Close())
	}
	files, imageFiles := shareFiles(cmp.Or(c.OpenFiles, DefaultOpenFiles()))
	d.imageFiles, d.imageShares = imageFiles, semaphore.NewWeighted(imageReaders)
	options := c.Budget.Options(d.Guard, c.Logger, d.Failure.Set)
	options.Lock, options.ErrorIfNotExists = d.lock, format > 0
	d.listen(options.EventListener, c)
	options.EnsureDefaults()
	d.options = options
	if d.DB, err = d.openPebble(dbPath, options, files.Tables); err != nil {
		return nil, err
	}
	d.SegmentSize = cmp.Or(c.SegmentSize, max(minSegmentSize, min(c.Budget.Room/128, maxSegmentSize)))
	err = d.openLog(c, format, wal.Config{
		FS: d.Guard, Dir: c.FS.PathJoin(path, disk.LogDir), SegmentSize: d.SegmentSize, OpenFiles: files.Segments, Now: c.Now, OnDamage: d.logDamage,
	})
	if err != nil && d.Failure.Err() != nil {
		return nil, err // Pebble cannot be shut down safely
	} else if err != nil {
		return nil, errors.Join(err, d.DB.Close(), d.lock.Close())
	}
	d.Guard.WaitAtMost(0)
	d.startTicks()
	return d, nil
}

// prepare checks the directory, and only then removes what a crash left.
func (d *Dir) prepare(c Config, format int) (err error) {
	if err := CheckKind(c.FS, d.Path); err != nil { // a repair may have held the lock
		return err
	}
	if err := reloadIndex(d.Guard, d.Path); err != nil {
		return err
	}
	if err := CheckBeforeWriting(c.FS, d.Path, format); err != nil {
		return err
	}
	if d.logs, err = readOutsideLogs(c.FS, d.Path); err != nil {
		return err
	}
	for _, name := range []string{disk.CheckpointsDir, disk.RepairingDir} {
		if err := c.FS.RemoveAll(c.FS.PathJoin(d.Path, name)); err != nil {
			return err
		}
	}
	if format < FormatVersion || !d.logs.serves(d.Path, c.LogDir) {
		err = d.logs.bringHome(d.Guard.Vital(), d.Path)
		d.logs = outsideLogs{}
	}
	return err
}

// reloadIndex is disk.Reload for the files that Pebble appends to: its manifests, and in format 1
// its own logs. A table is synced before a manifest lists it.
func reloadIndex(fsys vfs.FS, dir string) error {
	folder := fsys.PathJoin(dir, disk.PebbleDir)
	names, err := fsys.List(folder)
	if err != nil {
		return err
	}
	for _, name := range names {
		isManifest := strings.HasPrefix(name, "MANIFEST-") && filepath.Ext(name) == ""
		if !isManifest && filepath.Ext(name) != ".log" {
			continue
		}
		if err := disk.Reload(fsys, fsys.PathJoin(folder, name)); err != nil {
			return err
		}
	}
	// A killed process may have renamed a file in either, and not synced that.
	return errors.Join(disk.SyncDir(fsys, folder), disk.SyncDir(fsys, dir))
}

func (d *Dir) openLog(c Config, format int, log wal.Config) (err error) {
	fs := d.Guard.Vital()
	if made, err := EnsureIdentity(fs, d.Path); err != nil {
		return err
	} else if made && format == FormatVersion {
		c.Logger.Warn("the store has a new identity, so its next backup needs --force to replace an earlier one", "missing", fs.PathJoin(d.Path, disk.IdentityFile))
	}
	if format < FormatVersion {
		if err := d.upgrade(fs, log.Dir); err != nil {
			return err
		}
	}
	if c.LogDir != "" && d.logs.folder == "" {
		if d.logs, err = newOutsideLogs(fs, d.Path, c.LogDir); err != nil {
			return err
		}
	}
	log.ActiveDir = d.logs.folder
	d.Log, err = vlog.Open(vlog.Config{
		DB: d.DB, Guard: d.Guard, Log: log, MaxReplay: min(maxReplay, c.Budget.Room/8), FilterSize: c.FilterSize, Retain: c.Retain,
		OnChange: c.OnChange, Admit: c.AdmitCommit, Logger: c.Logger,
	})
	d.opened.Store(d.Log)
	if err != nil || format == 0 || format == FormatVersion {
		return err
	}
	c.Logger.Info("upgraded the data directory", "from_format", format, "to_format", FormatVersion)
	if err := d.Log.Barrier(context.Background()); err != nil {
		d.Failure.Set(err)
	}
	return d.Failure.Err()
}

// upgrade gives a log to a directory that is new, or of format 1.
func (d *Dir) upgrade(fs vfs.FS, logDir string) error {
	if err := wal.Create(wal.Config{FS: fs, Dir: logDir}); err != nil {
		return err
	}
	return WriteFormat(fs, d.Path, FormatVersion)
}

// startTicks runs the Guard's watchdog.
func (d *Dir) startTicks() {
	ctx, stop := context.WithCancel(context.Background())
	d.stopTicks = stop
	go func() {
		for tick := time.Tick(time.Second); ; d.Guard.Tick() {
			select {
			case <-tick:
			case <-ctx.Done():
				return
			}
		}
	}()
}

// openPebble opens on another goroutine, which a fatal error stops for good.
func (d *Dir) openPebble(path string, options *pebble.Options, tables int) (*pebble.DB, error) {
	var db *pebble.DB
	done := make(chan error, 1)
	go func() {
		var err error
		db, err = OpenPebble(path, options, tables)
		done <- err
	}()
	select {
	case err := <-done:
		if err != nil {
			_ = d.lock.Close() // the error from Open is the one to report
			return nil, damage.OfPebble(err)
		}
		return db, d.Failure.Err()
	case <-d.Failure.Done():
		return nil, d.Failure.Err()
	}
}

// Use runs fn unless the Dir is closed, and keeps it open meanwhile.
func (d *Dir) Use(fn func(*pebble.DB) error) error {
	d.life.RLock()
	defer d.life.RUnlock()
	if d.closed {
		return ErrClosed
	}
	return fn(d.DB)
}

// LogFolder returns where the log is written, if that is outside the directory.
func (d *Dir) LogFolder() string { return d.logs.folder }

// BeginClose bounds every wait for room from now on, so that the work that must end before Close can.
func (d *Dir) BeginClose() { d.Guard.WaitAtMost(roomTimeout) }

// Health returns why file operations are stuck, or nil.
func (d *Dir) Health() error { return d.Guard.Slow() }

// RestWith is disk.Pacer.RestWith.
func (d *Dir) RestWith(rest func(worked time.Duration)) { d.Guard.Pacer.RestWith(rest) }

// Compact rewrites the tables that have Pebble's keys from lower up to upper. It needs Use.
func (d *Dir) Compact(ctx context.Context, lower, upper []byte) error {
	return d.Guard.Reclaiming(func() error { return damage.OfPebble(d.DB.Compact(ctx, lower, upper, false)) })
}

// Restored reports whether a restore has made the directory, and ForgetRestored has not been called since.
func (d *Dir) Restored() bool {
	return disk.Exists(d.Guard, d.Guard.PathJoin(d.Path, disk.RestoredFile))
}

// ForgetRestored is durable.
func (d *Dir) ForgetRestored() error {
	if err := d.Guard.Remove(d.Guard.PathJoin(d.Path, disk.RestoredFile)); err != nil {
		return err
	}
	return disk.SyncDir(d.Guard.FS, d.Path)
}

// Close first flushes, which spares the next start a replay, and the room for one. If
// it cannot, the log has every write. After a failed write Pebble cannot be shut down
// safely, so Close returns that failure and the directory stays locked.
func (d *Dir) Close() error {
	defer d.stopTicks()
	d.BeginClose()
	d.life.Lock()
	defer d.life.Unlock()
	d.closed = true
	if err := d.Failure.Err(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), roomTimeout)
	defer cancel()
	home, err := d.Log.Close(ctx)
	if d.Failure.Err() != nil {
		return d.Failure.Err()
	}
	err = errors.Join(err, d.DB.Close(), d.Failure.Err())
	if err == nil && home {
		err = d.logs.forget(d.Guard.FS, d.Path)
	}
	return errors.Join(err, d.lock.Close())
}

func lockError(dbPath string, err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return damage.Missing(dbPath)
	case errors.Is(err, disk.ErrLocked):
		return fmt.Errorf("%w: stop it or choose another directory", disk.ErrLocked)
	}
	return err
}
