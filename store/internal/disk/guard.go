// Package disk stands between the store and the file system.
//
// A failed write to the log or to Pebble's manifest is the end of the process, and a
// full disk must not be. So a write that finds the disk full has a [Guard] free some
// ballast, and tries again. If that is not enough it waits for room. Only a compaction,
// which can be redone, is allowed to fail.
//
// The Guard also keeps the first failure of any other kind, for all to see. A file operation
// that does not return, for lack of room or for any other reason, becomes one after a minute.
package disk

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	retryPause      = 100 * time.Millisecond
	compactionPause = time.Second
)

// LogCategory marks a file of a log, whose writes wait for room wherever it lies.
const LogCategory vfs.DiskWriteCategory = "cairn-log"

// compactionCategory is Pebble's mark on the tables that a compaction writes. Any other table is taken
// for a flush's, so a change of Pebble's marks cannot let a flush overtake the log.
const compactionCategory vfs.DiskWriteCategory = "pebble-compaction"

// Guard is the file system of one Pebble directory, and of its log.
type Guard struct {
	vfs.FS

	// WorkingRoom, if not zero, is the most free space that Pebble is told of.
	WorkingRoom int64

	dir    string
	onFull func()

	fault        atomic.Pointer[error]
	failed       chan struct{}
	fullAt       atomic.Pointer[time.Time] // when a write last found the disk full
	outOfFilesAt atomic.Pointer[time.Time] // when an open last found no file descriptor
	patience     atomic.Pointer[time.Time] // when writes stop waiting for room; nil for never

	rest       atomic.Pointer[func(time.Duration)]
	pauseUntil atomic.Pointer[time.Time] // of compactions
	watchdog   watchdog

	beforeFlush atomic.Pointer[func() error]

	ballast    ballast
	reclaiming atomic.Int32
}

// NewGuard guards the files directly in dir, with its ballast at ballastPath.
// It calls onFull, which must not block, whenever a write finds the disk full.
func NewGuard(fs vfs.FS, dir, ballastPath string, onFull func()) *Guard {
	return &Guard{
		FS: fs, dir: filepath.Clean(dir), onFull: onFull, failed: make(chan struct{}),
		ballast: ballast{fs: Uninterrupted(fs), dir: ballastPath},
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

// BeforeFlush has Pebble call ready before it writes a memtable to a table, and go on
// only if that succeeds.
func (g *Guard) BeforeFlush(ready func() error) { g.beforeFlush.Store(&ready) }

// Reclaiming runs work that gives back more room than it takes, and so lets
// compactions spend ballast, all but the last piece.
func (g *Guard) Reclaiming(work func() error) error {
	g.reclaiming.Add(1)
	defer g.reclaiming.Add(-1)
	return work()
}

// RecentlyFull reports whether a write has found the disk full in the last second.
func (g *Guard) RecentlyFull() bool { return isRecent(g.fullAt.Load()) }

// OutOfFiles reports whether a file could not be opened in the last second, for lack of a descriptor.
func (g *Guard) OutOfFiles() bool { return isRecent(g.outOfFilesAt.Load()) }

func isRecent(at *time.Time) bool { return at != nil && time.Since(*at) < compactionPause }

// IsFull reports whether err says that the disk, or the user's share of it, is full.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

// IsShortage reports whether err is about something that the system may have again soon.
func IsShortage(err error) bool {
	return IsFull(err) || errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE) || errors.Is(err, syscall.ENOMEM)
}

// PauseCompactions has them wait for d before they write, unless room is being reclaimed or the
// store is closing. Pebble retries one that has failed at once, and for ever.
func (g *Guard) PauseCompactions(d time.Duration) { g.pauseUntil.Store(new(time.Now().Add(d))) }

func (g *Guard) pauseCompaction() {
	if g.RecentlyFull() {
		time.Sleep(compactionPause)
	}
	for until := g.pauseUntil.Load(); until != nil && time.Now().Before(*until) && g.reclaiming.Load() == 0 && g.patience.Load() == nil; {
		time.Sleep(retryPause)
	}
}

// persist runs op, and if it is vital, runs it again while it lacks room or a
// file descriptor.
func (g *Guard) persist(vital bool, op func() error) error {
	defer g.watchdog.begin().Add(-1)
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
			g.outOfFilesAt.Store(new(time.Now()))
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

func (g *Guard) owns(name string) bool { return filepath.Dir(name) == g.dir }

// Create implements vfs.FS.
func (g *Guard) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if !g.owns(name) && category != LogCategory {
		return Uninterrupted(g.FS).Create(name, category)
	}
	if IsTable(name) {
		err := g.Err()
		if ready := g.beforeFlush.Load(); err == nil && ready != nil && category != compactionCategory {
			err = (*ready)()
		}
		if err != nil {
			time.Sleep(compactionPause) // Pebble would try again at once, for ever
			return nil, err
		}
	}
	// Pebble points a marker at a new manifest without first making that one's
	// name durable, and not every file system keeps the two in order.
	if strings.HasPrefix(filepath.Base(name), "marker.") {
		if err := g.persist(true, func() error { return SyncDir(g.FS, g.dir) }); err != nil {
			return nil, err
		}
	}
	vital := category != compactionCategory
	if !vital {
		g.pauseCompaction()
	}
	return g.open(name, vital, func() (vfs.File, error) { return g.FS.Create(name, category) })
}

// Open implements vfs.FS.
func (g *Guard) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	defer g.watchdog.begin().Add(-1)
	f, err := g.FS.Open(name, opts...)
	if err != nil {
		return nil, err
	}
	if f = (watchedFile{f, &g.watchdog}); IsTable(name) {
		f = checkedTable{f, name}
	}
	return f, nil
}

// OpenReadWrite implements vfs.FS.
func (g *Guard) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return g.open(name, true, func() (vfs.File, error) { return g.FS.OpenReadWrite(name, category, opts...) })
}

// OpenDir implements vfs.FS.
func (g *Guard) OpenDir(name string) (dir vfs.File, err error) {
	err = g.persist(true, func() (err error) {
		dir, err = g.FS.OpenDir(name)
		return err
	})
	if err != nil {
		return nil, err
	}
	return watchedFile{dir, &g.watchdog}, nil
}

func (g *Guard) open(name string, vital bool, open func() (vfs.File, error)) (vfs.File, error) {
	var f vfs.File
	err := g.persist(vital, func() (err error) {
		f, err = uninterrupted(open())
		return err
	})
	if err != nil {
		return nil, err
	}
	if f = (watchedFile{f, &g.watchdog}); IsTable(name) {
		return newTableFile(&file{f, g, vital}, g), nil
	}
	return &file{f, g, vital}, nil
}

// Rename implements vfs.FS.
func (g *Guard) Rename(oldname, newname string) error {
	return g.persist(g.owns(newname), func() error { return g.FS.Rename(oldname, newname) })
}

// GetDiskUsage implements vfs.FS. Pebble keeps a compaction within half of the
// room that this reports.
func (g *Guard) GetDiskUsage(path string) (vfs.DiskUsage, error) {
	usage, err := g.FS.GetDiskUsage(path)
	if err != nil {
		return usage, vfs.ErrUnsupported // or Pebble would report a failure of its background work
	}
	if g.WorkingRoom > 0 {
		usage.AvailBytes = min(usage.AvailBytes, uint64(g.WorkingRoom))
	}
	return usage, nil
}

// Vital returns a file system on which every write may spend ballast, for what a start must write.
func (g *Guard) Vital() vfs.FS { return vitalFS{g} }

type vitalFS struct{ *Guard }

func (v vitalFS) Create(name string, _ vfs.DiskWriteCategory) (vfs.File, error) {
	return v.Guard.Create(name, LogCategory)
}

func (v vitalFS) MkdirAll(dir string, perm os.FileMode) error {
	return v.persist(true, func() error { return v.FS.MkdirAll(dir, perm) })
}

func (v vitalFS) Rename(oldname, newname string) error {
	return v.persist(true, func() error { return v.FS.Rename(oldname, newname) })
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
