package disk

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Reload makes sure that the device holds what reads of a file show. It must come before anything
// is built on a file that an earlier process was writing.
//
// That process may have been killed before its fsync, so Reload syncs the file. Or its fsync may
// have failed. Linux then keeps the unwritten pages in its cache and marks them clean, so that no
// later fsync writes them. So Reload compares the cache with the device, and replaces a file that
// differs with a copy. To drop the pages instead would leave ext4 unable to read that part of the
// file until it is mounted again.
func Reload(fsys vfs.FS, path string) error {
	cached, err := fsys.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = cached.Close() }() // nothing was written
	if err := cached.Sync(); err != nil {
		return err
	}
	device, err := fsys.Open(path, BypassCache{})
	if err != nil {
		return err
	}
	defer func() { _ = device.Close() }()
	if !differ(cached, device) {
		return nil
	}
	if err := Copy(fsys, path, path); err != nil {
		return fmt.Errorf("a write to %s has not reached the disk, and cannot be made again: %w", path, err)
	}
	return nil
}

// differ reports whether the device lacks something that the cache shows. What not even the cache
// can show is damage, which is left for the file's reader to report.
func differ(cached, device vfs.File) bool {
	chunk := 256 << 10 // Go aligns a buffer of either size to a page, as a direct read needs
	if info, err := cached.Stat(); err == nil && info.Size() < int64(chunk) {
		chunk = 32 << 10
	}
	want, got := make([]byte, chunk), make([]byte, chunk)
	for offset := int64(0); ; offset += int64(chunk) {
		wanted, err := cached.ReadAt(want, offset)
		if err != nil && !errors.Is(err, io.EOF) {
			return false
		}
		found, err := device.ReadAt(got, offset) // a failure shows as a short read
		if found < wanted && errors.Is(err, syscall.EINVAL) {
			return false // the file system takes no such read, so there is no telling
		}
		if !bytes.Equal(want[:wanted], got[:found]) {
			return true
		}
		if wanted < chunk {
			return false
		}
	}
}

// BypassCache is the vfs.OpenOption that has reads go to the device.
type BypassCache struct{}
