// Package disk stands between the store and the file system.
//
// A failed write to the log or to Pebble's manifest is the end of the process, and a
// full disk must not be. Package space refuses writes before the disk is full. If it
// fills all the same, a [Guard] frees some [Ballast] and repeats the write. If that is
// not enough it waits for room. Such a write is called vital. Only a compaction, which
// can be redone, is allowed to fail.
//
// A write that fails in any other way is the store's [Failure]. So is a file operation that
// has not returned after a minute, for lack of room or for any other reason.
package disk

import (
	"bufio"
	"errors"
	"fmt"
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

// LogCategory marks a file of a log, whose writes are vital wherever it lies.
const LogCategory vfs.DiskWriteCategory = "cairn-log"

// Guard is the file system of one Pebble directory, and of its log.
type Guard struct {
	vfs.FS

	// WorkingRoom, if not zero, is the most free space that Pebble is told of.
	WorkingRoom int64

	Failure *Failure
	Ballast Ballast
	Pacer   Pacer
	Flushes FlushOrder

	dir      string
	onFull   func()
	watchdog watchdog

	fullAt       atomic.Pointer[time.Time] // when a write last found the disk full
	outOfFilesAt atomic.Pointer[time.Time] // when an open last found no file descriptor
	deadline     atomic.Pointer[time.Time] // when writes stop waiting for either; nil for never
	reclaiming   atomic.Int32
}

// NewGuard guards the files directly in dir, with its ballast at ballastPath.
// It calls onFull, which must not block, whenever a write finds the disk full.
func NewGuard(fs vfs.FS, dir, ballastPath string, onFull func()) *Guard {
	return &Guard{FS: fs, Failure: NewFailure(), Ballast: Ballast{fs: fs, dir: ballastPath}, dir: filepath.Clean(dir), onFull: onFull}
}

// Scratch returns a Guard for files in dir that no store depends on yet. It has no ballast, and does not
// wait for room.
func Scratch(fs vfs.FS, dir string) *Guard {
	g := NewGuard(fs, dir, "", func() {})
	g.Ballast.fs = vfs.NewMem()
	g.WaitAtMost(time.Nanosecond)
	return g
}

// WaitAtMost bounds the wait for room, from now. Zero removes the bound.
func (g *Guard) WaitAtMost(d time.Duration) {
	if d == 0 {
		g.deadline.Store(nil)
	} else {
		g.deadline.Store(new(time.Now().Add(d)))
	}
}

// Reclaiming runs work that gives back more room than it takes, and so lets
// compactions spend ballast, all but the last piece.
func (g *Guard) Reclaiming(work func() error) error {
	g.reclaiming.Add(1)
	defer g.reclaiming.Add(-1)
	return work()
}

// SpendBallast frees a piece for a write that has found the disk full under another Guard.
func (g *Guard) SpendBallast() {
	g.noteFull()
	g.Ballast.release(0)
}

func (g *Guard) noteFull() {
	g.fullAt.Store(new(time.Now()))
	g.onFull()
}

// RecentlyFull reports whether a write has found the disk full in the last second.
func (g *Guard) RecentlyFull() bool { return isRecent(g.fullAt.Load()) }

func isRecent(at *time.Time) bool { return at != nil && time.Since(*at) < time.Second }

// Tick runs the watchdog, and must be called once a second.
func (g *Guard) Tick() {
	stuck := g.watchdog.tick()
	switch {
	case !stuck:
	case g.RecentlyFull():
		g.Failure.Set(fmt.Errorf("the disk has been full for %d s, and the ballast is used up: free some room", StuckTicks))
	case isRecent(g.outOfFilesAt.Load()):
		g.Failure.Set(fmt.Errorf("no file descriptor has been free for %d s: raise the limit with ulimit -n", StuckTicks))
	default:
		g.Failure.Set(fmt.Errorf("the disk has not answered for %d s", StuckTicks))
	}
}

// Slow returns the cause if a file operation has been going on for SlowTicks, and otherwise nil.
func (g *Guard) Slow() error {
	switch {
	case !g.watchdog.slow.Load():
		return nil
	case isRecent(g.outOfFilesAt.Load()):
		return errors.New("no file descriptor is free")
	}
	return errors.New("the disk is full or does not answer")
}

// IsFull reports whether err says that the disk, or the user's share of it, is full.
func IsFull(err error) bool { return errors.Is(err, syscall.ENOSPC) || errors.Is(err, syscall.EDQUOT) }

func isOutOfFiles(err error) bool {
	return errors.Is(err, syscall.EMFILE) || errors.Is(err, syscall.ENFILE)
}

// IsShortage reports whether err is about something that the system may have again soon.
func IsShortage(err error) bool {
	return IsFull(err) || isOutOfFiles(err) || errors.Is(err, syscall.ENOMEM)
}

// retry runs op again while it lacks a file descriptor, and if it is vital, while it lacks room.
func (g *Guard) retry(vital bool, op func() error) error {
	defer g.watchdog.begin().Add(-1)
	for {
		err := op()
		switch {
		case IsFull(err):
			g.noteFull()
			if vital && g.Ballast.release(0) || g.reclaiming.Load() > 0 && g.Ballast.release(1) {
				continue
			}
		case isOutOfFiles(err):
			g.outOfFilesAt.Store(new(time.Now()))
			vital = true // Pebble would retry a compaction without a pause
		default:
			return err
		}
		if deadline := g.deadline.Load(); !vital || deadline != nil && time.Now().After(*deadline) {
			return err
		}
		time.Sleep(retryPause)
	}
}

func (g *Guard) owns(name string) bool { return filepath.Dir(name) == g.dir }

// Create implements vfs.FS.
func (g *Guard) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	if !g.owns(name) && category != LogCategory { // a checkpoint's file, whose failure harms nothing
		return Scratch(g.FS, filepath.Dir(name)).Create(name, LogCategory)
	}
	if IsTable(name) {
		err := g.Failure.Err()
		if err == nil {
			err = g.Flushes.admit(category)
		}
		if err != nil {
			time.Sleep(compactionPause) // Pebble would try again at once, for ever
			return nil, err
		}
	}
	// Pebble points a marker at a new manifest without first making that one's
	// name durable, and not every file system keeps the two in order.
	if strings.HasPrefix(filepath.Base(name), "marker.") {
		if err := g.retry(true, func() error { return SyncDir(g.FS, g.dir) }); err != nil {
			return nil, err
		}
	}
	if category == compactionCategory {
		g.awaitCompactionsTurn()
	}
	return g.open(name, category != compactionCategory, func() (vfs.File, error) { return g.FS.Create(name, category) })
}

func (g *Guard) awaitCompactionsTurn() {
	if g.RecentlyFull() {
		time.Sleep(compactionPause)
	}
	for g.Pacer.paused() && g.reclaiming.Load() == 0 && g.deadline.Load() == nil {
		time.Sleep(retryPause)
	}
}

// Open implements vfs.FS.
func (g *Guard) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	defer g.watchdog.begin().Add(-1)
	f, err := g.FS.Open(name, opts...)
	if err != nil {
		return nil, err
	}
	if IsTable(name) {
		return checkedTable{&file{File: f, guard: g}, name}, nil
	}
	return &file{File: f, guard: g}, nil
}

// OpenReadWrite implements vfs.FS.
func (g *Guard) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return g.open(name, true, func() (vfs.File, error) { return g.FS.OpenReadWrite(name, category, opts...) })
}

// OpenDir implements vfs.FS.
func (g *Guard) OpenDir(name string) (vfs.File, error) {
	return g.open("", true, func() (vfs.File, error) { return g.FS.OpenDir(name) })
}

func (g *Guard) open(name string, vital bool, open func() (vfs.File, error)) (vfs.File, error) {
	f := &file{guard: g, vital: vital}
	err := g.retry(vital, func() (err error) {
		f.File, err = open()
		return err
	})
	switch {
	case err != nil:
		return nil, err
	case IsTable(name):
		return &tableFile{File: f, buffer: bufio.NewWriterSize(f, 128<<10), pacer: &g.Pacer, resumed: time.Now()}, nil
	}
	return f, nil
}

// Rename implements vfs.FS.
func (g *Guard) Rename(oldname, newname string) error {
	return g.retry(g.owns(newname), func() error { return g.FS.Rename(oldname, newname) })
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

// Vital returns a file system on which every write is vital, for what a start must write.
func (g *Guard) Vital() vfs.FS { return vitalFS{g} }

type vitalFS struct{ *Guard }

func (v vitalFS) Create(name string, _ vfs.DiskWriteCategory) (vfs.File, error) {
	return v.Guard.Create(name, LogCategory)
}

func (v vitalFS) MkdirAll(dir string, perm os.FileMode) error {
	return v.retry(true, func() error { return v.FS.MkdirAll(dir, perm) })
}

func (v vitalFS) Rename(oldname, newname string) error {
	return v.retry(true, func() error { return v.FS.Rename(oldname, newname) })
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
