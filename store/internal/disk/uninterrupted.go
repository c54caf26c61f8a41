package disk

import (
	"errors"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Uninterrupted returns a file system whose files repeat the calls that a signal has interrupted.
// Package os does that for its own calls, but Pebble makes these directly, and on a network or FUSE
// file system the signals of Go's scheduler can interrupt them. EINTR says nothing of the data, so
// this is the only error after which a sync may be repeated.
func Uninterrupted(fsys vfs.FS) vfs.FS { return uninterruptedFS{fsys} }

type uninterruptedFS struct{ vfs.FS }

func (u uninterruptedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return uninterrupted(u.FS.Create(name, category))
}

func (u uninterruptedFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, opts ...vfs.OpenOption) (vfs.File, error) {
	return uninterrupted(u.FS.OpenReadWrite(name, category, opts...))
}

func uninterrupted(f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return uninterruptedFile{f}, nil
}

type uninterruptedFile struct{ vfs.File }

func (f uninterruptedFile) SyncData() error { return repeatIfInterrupted(f.File.SyncData) }

func (f uninterruptedFile) SyncTo(length int64) (fullSync bool, err error) {
	err = repeatIfInterrupted(func() (err error) {
		fullSync, err = f.File.SyncTo(length)
		return err
	})
	return fullSync, err
}

func (f uninterruptedFile) Preallocate(offset, length int64) error {
	return repeatIfInterrupted(func() error { return f.File.Preallocate(offset, length) })
}

func repeatIfInterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, syscall.EINTR) {
			return err
		}
	}
}
