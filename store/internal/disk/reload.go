package disk

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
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
	_ = fsys.Remove(path + ".tmp") // which only a crash leaves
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
	if err := rewrite(fsys, path, cached); err != nil {
		return fmt.Errorf("a write to %s has not reached the disk, and cannot be made again: %w", path, err)
	}
	return nil
}

// rewrite replaces a file with a copy of what it shows. The disk may well be full, so the copy may
// spend ballast, and has holes where the file has zeros.
func rewrite(fsys vfs.FS, path string, from vfs.File) error {
	to, err := fsys.Create(path+".tmp", LogCategory)
	if err != nil {
		return err
	}
	err = copySparse(to, from, path)
	if err == nil {
		err = to.Sync()
	}
	if err := errors.Join(err, to.Close()); err != nil {
		return errors.Join(err, fsys.Remove(path+".tmp"))
	}
	if err := fsys.Rename(path+".tmp", path); err != nil {
		return err
	}
	return SyncDir(fsys, filepath.Dir(path))
}

// copySparse copies the mode, group and owner too, since this process may not be the file's only user.
func copySparse(to, from vfs.File, path string) error {
	info, err := from.Stat()
	if err != nil {
		return err
	}
	if owner, ok := info.Sys().(*syscall.Stat_t); ok {
		fd := int(to.Fd()) // each call may be refused, which is no reason to leave the bytes off the device
		_ = syscall.Fchmod(fd, uint32(info.Mode().Perm()))
		_ = syscall.Fchown(fd, -1, int(owner.Gid)) // which a member of the group may do
		_ = syscall.Fchown(fd, int(owner.Uid), -1) // which only root may do
	}
	buffer := make([]byte, 64<<10)
	for offset := int64(0); offset < info.Size(); offset += int64(len(buffer)) {
		chunk := buffer[:min(int64(len(buffer)), info.Size()-offset)]
		if n, err := from.ReadAt(chunk, offset); n < len(chunk) {
			return damage.OfRead(path, offset, err)
		}
		isLast := offset+int64(len(chunk)) == info.Size() // which gives the copy its length
		if isLast || len(bytes.TrimLeft(chunk, "\x00")) > 0 {
			if _, err := to.WriteAt(chunk, offset); err != nil {
				return err
			}
		}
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
