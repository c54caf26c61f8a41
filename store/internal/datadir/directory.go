// Package datadir is the data directory: its format, its lock, the opening and
// closing of what is in it, and copies of it.
//
// A [Dir] is a directory that is open for writing, by one process at a time. An image is
// the files of one at rest, wherever they lie, and a [Reader] reads it without changing it.
//
//   - The format is checked before anything is opened, so a directory from a later
//     release is refused untouched.
//   - The format file is written last. A directory that has it must have its database,
//     and never comes up empty in its place.
//   - A checkpoint is itself a data directory, and does not change.
package datadir

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/wal"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
)

// Patience is how long opening and closing wait for a full disk to have room.
const Patience = 5 * time.Second

// ErrClosed means that the Dir has been closed.
var ErrClosed = errors.New("store is closed")

// Config says how to open a directory.
type Config struct {
	FS     vfs.FS
	Budget index.Budget
	LogDir string // if set, the write-ahead logs are kept there
	Member bool   // whether it may belong to a site of a group
	Logger hclog.Logger

	// OnChange is called when the room that the directory takes has changed, or a
	// write has found the disk full. It must not block.
	OnChange func()
}

// Dir is an open, locked data directory.
type Dir struct {
	Path   string
	Budget index.Budget // fitted to the size of the file system
	Guard  *disk.Guard
	Stalls Stalls

	// DB may be used directly only by those that end before Close. Others call Use.
	DB *pebble.DB

	lock        *pebble.Lock
	logs        outsideLogs
	checkpoints atomic.Uint64

	life   sync.RWMutex // exclusive for Close
	closed bool
}

// Stalls counts the times that Pebble has held writes back. The owner may zero them.
type Stalls struct {
	Count, Micros atomic.Uint64
	since         atomic.Int64 // in Unix microseconds
}

// Open opens a directory, and creates it if need be.
func Open(path string, c Config) (d *Dir, err error) {
	formatted, err := checkDirectory(c.FS, path)
	if err != nil {
		return nil, err
	}
	if _, err := c.FS.Stat(c.FS.PathJoin(path, disk.MemberFile)); err == nil && !c.Member {
		return nil, errors.New("it belongs to a site of a replicated group: serve it with its -R and write through a client, or make a single server of it with cairn restore")
	}
	dbPath := c.FS.PathJoin(path, disk.PebbleDir)
	if !formatted {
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
	d = &Dir{Path: path, Budget: c.Budget, Guard: disk.NewGuard(c.FS, dbPath, c.FS.PathJoin(path, disk.BallastDir), c.OnChange)}
	d.Guard.WorkingRoom = c.Budget.MaxDisk / 5
	if d.lock, err = pebble.LockDirectory(dbPath, d.Guard); err != nil {
		return nil, lockError(err)
	}
	options := c.Budget.Options(d.Guard, c.Logger, func(err error) { _ = d.Guard.Fail(err) }) // Err reports it
	options.Lock, options.ErrorIfNotExists, options.ErrorIfNotPristine = d.lock, formatted, !formatted
	d.listen(options.EventListener, c.OnChange)
	err = errors.Join(c.FS.RemoveAll(c.FS.PathJoin(path, disk.CheckpointsDir)), bringLogsHome(c.FS, path))
	if err == nil && c.LogDir != "" {
		d.logs, err = newOutsideLogs(c.FS, path, c.LogDir)
		options.WALDir, options.WALRecoveryDirs = d.logs.folder, []wal.Dir{{FS: d.Guard, Dirname: dbPath}}
	}
	if err != nil {
		return nil, errors.Join(err, d.lock.Close())
	}
	if d.DB, err = d.openPebble(dbPath, options); err != nil {
		return nil, err
	}
	if !formatted {
		if err := writeFormat(c.FS, path); err != nil {
			return nil, errors.Join(err, d.close(false))
		}
	}
	return d, nil
}

// listen subscribes to Pebble's events. Pebble holds its lock while it reports them.
func (d *Dir) listen(l *pebble.EventListener, onChange func()) {
	l.FlushEnd = func(pebble.FlushInfo) { onChange() }
	l.CompactionEnd = func(pebble.CompactionInfo) { onChange() }
	l.WriteStallBegin = func(pebble.WriteStallBeginInfo) {
		d.Stalls.Count.Add(1)
		d.Stalls.since.Store(time.Now().UnixMicro())
	}
	l.WriteStallEnd = func() { d.Stalls.Micros.Add(uint64(max(0, time.Now().UnixMicro()-d.Stalls.since.Load()))) }
}

// openPebble opens on another goroutine, which a fatal error stops for good.
func (d *Dir) openPebble(path string, options *pebble.Options) (*pebble.DB, error) {
	d.Guard.WaitAtMost(Patience)
	defer d.Guard.WaitAtMost(0)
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
		return db, d.Guard.Err()
	case <-d.Guard.Failed():
		return nil, d.Guard.Err()
	}
}

func tee[T any](first, second func(T)) func(T) {
	return func(event T) {
		first(event)
		second(event)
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

// LogFolder returns where the write-ahead logs are, if that is outside the directory.
func (d *Dir) LogFolder() string { return d.logs.folder }

// Flush moves every write that Pebble has into tables. The caller is within Use.
func (d *Dir) Flush(ctx context.Context) error {
	flushed, err := d.DB.AsyncFlush()
	if err != nil {
		return err
	}
	select {
	case <-flushed:
		return d.Guard.Err()
	case <-d.Guard.Failed():
		return d.Guard.Err()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// TrimLogs flushes, and gives back the room of the write-ahead logs. The caller is within Use.
func (d *Dir) TrimLogs(ctx context.Context) error {
	// A flush goes on to a new log, which may be an old file reused, and only
	// the logs closed before a flush are sure to be spent after it.
	for range 3 {
		closed := d.Guard.ClosedLogs()
		if err := d.Flush(ctx); err != nil {
			return err
		}
		if err := d.Guard.EmptyLogs(closed); err != nil {
			return err
		}
	}
	return nil
}

// Close first flushes, which spares the next start a replay, and the room for one. If
// it cannot, the log has every write. After a failed write Pebble cannot be shut down
// safely, so Close returns that failure and the directory stays locked.
func (d *Dir) Close() error {
	d.Guard.WaitAtMost(Patience)
	d.life.Lock()
	defer d.life.Unlock()
	d.closed = true
	if err := d.Guard.Err(); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	flushed := d.Flush(ctx) == nil && d.Guard.EmptyLogs(d.Guard.ClosedLogs()) == nil
	if err := d.Guard.Err(); err != nil {
		return err
	}
	return d.close(flushed)
}

// close is told whether every write is in a table.
func (d *Dir) close(flushed bool) error {
	err := errors.Join(d.DB.Close(), d.Guard.Err())
	if err == nil && flushed {
		err = d.logs.forget(d.Guard.FS, d.Path)
	}
	return errors.Join(err, d.lock.Close())
}

var errNoDatabase = fmt.Errorf("its database, %s/, is missing or incomplete: restore it from a backup", disk.PebbleDir)

func lockError(err error) error {
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return errNoDatabase
	case errors.Is(err, disk.ErrLocked):
		return fmt.Errorf("%w: stop it or choose another directory", disk.ErrLocked)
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
