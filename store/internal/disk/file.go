package disk

import (
	"errors"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// file is a file beneath a Guard. The watchdog sees its reads and syncs, and its writes wait for room
// if they are vital.
type file struct {
	vfs.File
	guard *Guard
	vital bool
}

func (f *file) Write(p []byte) (written int, err error) {
	err = f.guard.retry(f.vital, func() error {
		n, err := f.File.Write(p[written:])
		written += max(n, 0)
		return err
	})
	return written, err
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.guard.retry(f.vital, func() (err error) {
		n, err = f.File.WriteAt(p, offset)
		return err
	})
	return n, err
}

func (f *file) ReadAt(p []byte, offset int64) (int, error) {
	defer f.guard.watchdog.begin().Add(-1)
	return f.File.ReadAt(p, offset)
}

func (f *file) Sync() error {
	defer f.guard.watchdog.begin().Add(-1)
	return f.File.Sync()
}

func (f *file) SyncData() error {
	defer f.guard.watchdog.begin().Add(-1)
	return repeatIfInterrupted(f.File.SyncData)
}

func (f *file) SyncTo(length int64) (fullSync bool, err error) {
	defer f.guard.watchdog.begin().Add(-1)
	err = repeatIfInterrupted(func() (err error) {
		fullSync, err = f.File.SyncTo(length)
		return err
	})
	return fullSync, err
}

func (f *file) Preallocate(offset, length int64) error {
	return repeatIfInterrupted(func() error { return f.File.Preallocate(offset, length) })
}

// repeatIfInterrupted is for the system calls that Pebble makes without package os, which would repeat
// them. On a network or FUSE file system, the signals of Go's scheduler can interrupt them. EINTR says
// nothing of the data, so it is the only error after which a sync may be repeated.
func repeatIfInterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}

// Unguarded returns f as a file whose writes fail at once on a full disk.
func Unguarded(f vfs.File) vfs.File {
	if guarded, ok := f.(*file); ok {
		return guarded.File
	}
	return f
}

// Truncate shortens a file, and reports whether it could.
func Truncate(f vfs.File, size int64) bool {
	return f.Fd() != vfs.InvalidFd && repeatIfInterrupted(func() error { return syscall.Ftruncate(int(f.Fd()), size) }) == nil
}
