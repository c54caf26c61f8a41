// Package disk stands between Pebble and the file system.
//
// Pebble treats a failed write to its log or manifest as the end of the process,
// and a full disk is such a failure. A [Guard] keeps both from reaching it:
//
//   - A write that finds the disk full frees some ballast and tries again. If
//     that is not enough it waits for room. Only a compaction, which can be
//     redone, is allowed to fail.
//   - After any other failure of the write-ahead log, the Guard records the
//     cause and swallows all later writes to the log. Its owner must check
//     [Guard.Err] after each sync, and acknowledges nothing more.
package disk

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	retryPause      = 100 * time.Millisecond
	compactionPause = time.Second
)

// Guard is the file system of one Pebble directory.
type Guard struct {
	vfs.FS

	// WorkingRoom, if not zero, is the most free space that Pebble is told of.
	WorkingRoom int64

	dir    string
	onFull func()

	fault    atomic.Pointer[error]
	failed   chan struct{}
	fullAt   atomic.Pointer[time.Time] // when a write last found the disk full
	patience atomic.Pointer[time.Time] // when writes stop waiting for room; nil for never

	rest atomic.Pointer[func(time.Duration)]

	// See SyncLog.
	syncsItself atomic.Bool
	owing       atomic.Pointer[logFile]

	ballast    ballast
	reclaiming atomic.Int32

	logsMu sync.Mutex
	logs   map[string]bool // whether each is closed
}

// NewGuard guards the files directly in dir, with its ballast at ballastPath.
// It calls onFull, which must not block, whenever a write finds the disk full.
func NewGuard(fs vfs.FS, dir, ballastPath string, onFull func()) *Guard {
	return &Guard{
		FS: fs, dir: filepath.Clean(dir), onFull: onFull, failed: make(chan struct{}),
		ballast: ballast{fs: fs, dir: ballastPath}, logs: map[string]bool{},
	}
}

// Fail records the first failure, and returns it.
func (g *Guard) Fail(err error) error {
	if g.fault.CompareAndSwap(nil, &err) {
		close(g.failed)
	}
	return g.Err()
}

// Err returns the first failure, or nil.
func (g *Guard) Err() error {
	if err := g.fault.Load(); err != nil {
		return *err
	}
	return nil
}

// Failed is closed by the first failure.
func (g *Guard) Failed() <-chan struct{} { return g.failed }

// WaitAtMost bounds the wait for room, from now. Zero removes the bound.
func (g *Guard) WaitAtMost(d time.Duration) {
	if limit := time.Now().Add(d); d == 0 {
		g.patience.Store(nil)
	} else {
		g.patience.Store(&limit)
	}
}

// Pace has whoever writes a table call rest after each piece, with the time that
// the piece took to make.
func (g *Guard) Pace(rest func(worked time.Duration)) { g.rest.Store(&rest) }

// Reclaiming runs work that gives back more room than it takes, and so lets
// compactions spend ballast, all but the last piece.
func (g *Guard) Reclaiming(work func() error) error {
	g.reclaiming.Add(1)
	defer g.reclaiming.Add(-1)
	return work()
}

// RecentlyFull reports whether a write has found the disk full in the last second.
func (g *Guard) RecentlyFull() bool {
	at := g.fullAt.Load()
	return at != nil && time.Since(*at) < compactionPause
}

// IsFull reports whether err says that the disk, or the user's share of it, is full.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// persist runs op, and if it is vital, runs it again while it lacks room or a
// file descriptor.
func (g *Guard) persist(vital bool, op func() error) error {
	for {
		err := op()
		switch {
		case IsFull(err):
			g.fullAt.Store(new(time.Now()))
			g.onFull()
			if vital && g.ballast.release(0) || g.reclaiming.Load() > 0 && g.ballast.release(1) {
				continue
			}
		case errors.Is(err, syscall.EMFILE), errors.Is(err, syscall.ENFILE):
			vital = true // Pebble would retry a compaction without a pause
		default:
			return err
		}
		if limit := g.patience.Load(); !vital || limit != nil && time.Now().After(*limit) {
			return err
		}
		time.Sleep(retryPause)
	}
}

func isLog(name string) bool { return strings.HasSuffix(name, ".log") }

func (g *Guard) owns(name string) bool { return filepath.Dir(name) == g.dir }

// Create implements vfs.FS.
func (g *Guard) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	switch {
	case g.owns(name), category == "pebble-wal":
	case isLog(name):
		return nullFile(), nil // a checkpoint is taken after a flush, and needs no log
	default:
		return g.FS.Create(name, category)
	}
	// Pebble points a marker at a new manifest without first making that one's
	// name durable, and not every file system keeps the two in order.
	if strings.HasPrefix(filepath.Base(name), "marker.") {
		if err := g.persist(true, func() error { return SyncDir(g.FS, g.dir) }); err != nil {
			return nil, err
		}
	}
	vital := category != "pebble-compaction"
	if !vital && g.RecentlyFull() {
		time.Sleep(compactionPause) // Pebble would try again at once, for ever
	}
	return g.open(name, vital, func() (vfs.File, error) { return g.FS.Create(name, category) })
}

// ReuseForWrite implements vfs.FS.
func (g *Guard) ReuseForWrite(oldname, newname string, category vfs.DiskWriteCategory) (vfs.File, error) {
	g.logsMu.Lock()
	delete(g.logs, oldname)
	g.logsMu.Unlock()
	return g.open(newname, true, func() (vfs.File, error) { return g.FS.ReuseForWrite(oldname, newname, category) })
}

func (g *Guard) open(name string, vital bool, open func() (vfs.File, error)) (vfs.File, error) {
	if isLog(name) && g.Err() != nil {
		return nullFile(), nil
	}
	var f vfs.File
	err := g.persist(vital, func() (err error) {
		f, err = open()
		return err
	})
	switch {
	case isLog(name) && err != nil:
		_ = g.Fail(err) // the owner reads it from Err
		return nullFile(), nil
	case isLog(name):
		g.logsMu.Lock()
		defer g.logsMu.Unlock()
		g.logs[name] = false
		return &logFile{file: file{f, g, true}, name: name}, nil
	case err != nil:
		return nil, err
	case strings.HasSuffix(name, ".sst"):
		return newTableFile(&file{f, g, vital}, g), nil
	}
	return &file{f, g, vital}, nil
}

// Rename implements vfs.FS.
func (g *Guard) Rename(oldname, newname string) error {
	return g.persist(g.owns(newname), func() error { return g.FS.Rename(oldname, newname) })
}

// Remove implements vfs.FS.
func (g *Guard) Remove(name string) error {
	g.logsMu.Lock()
	defer g.logsMu.Unlock()
	delete(g.logs, name)
	return g.FS.Remove(name)
}

// GetDiskUsage implements vfs.FS. Pebble keeps a compaction within half of the
// room that this reports.
func (g *Guard) GetDiskUsage(path string) (vfs.DiskUsage, error) {
	usage, err := g.FS.GetDiskUsage(path)
	if g.WorkingRoom > 0 {
		usage.AvailBytes = min(usage.AvailBytes, uint64(g.WorkingRoom))
	}
	return usage, err
}

// Unwrap implements vfs.FS.
func (g *Guard) Unwrap() vfs.FS { return g.FS }

// Lock implements vfs.FS.
func (g *Guard) Lock(name string) (io.Closer, error) {
	if g.FS != vfs.Default {
		return g.FS.Lock(name)
	}
	return LockExclusive(name)
}

// ClosedLogs returns the write-ahead logs that are no longer written to.
func (g *Guard) ClosedLogs() (names []string) {
	g.logsMu.Lock()
	defer g.logsMu.Unlock()
	for name, closed := range g.logs {
		if closed {
			names = append(names, name)
		}
	}
	return names
}

// LogBytes returns the size of all the write-ahead logs.
func (g *Guard) LogBytes() (size int64) {
	g.logsMu.Lock()
	defer g.logsMu.Unlock()
	for name := range g.logs {
		if info, err := g.Stat(name); err == nil {
			size += info.Size()
		}
	}
	return size
}

// EmptyLogs empties closed logs whose writes have all been flushed. Pebble keeps
// such files to reuse them, so they must go on existing.
func (g *Guard) EmptyLogs(names []string) (err error) {
	g.logsMu.Lock()
	defer g.logsMu.Unlock()
	for _, name := range names {
		if g.logs[name] {
			err = errors.Join(err, empty(g.FS, name))
		}
	}
	return err
}

func empty(fs vfs.FS, name string) error {
	if fs == vfs.Default {
		return os.Truncate(name, 0) // Create would remove the file first
	}
	f, err := fs.Create(name, vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	return f.Close()
}
