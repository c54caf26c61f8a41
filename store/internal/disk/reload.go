package disk

import (
	"errors"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Reload makes reads of a file show just what the device holds. It must come before anything is
// built on a file that an earlier process was writing.
//
// That process may have been killed before its fsync, so Reload syncs the file. Or its fsync may
// have failed. Linux then keeps the unwritten pages in its cache and marks them clean, so that no
// later fsync writes them. So Reload also drops the file from the cache.
func Reload(fsys vfs.FS, path string) error {
	f, err := fsys.Open(path)
	if err != nil {
		return err
	}
	if err := errors.Join(f.Sync(), f.Close()); err != nil {
		return err
	}
	f, err = fsys.Open(path, DropCache{})
	if err != nil {
		return err
	}
	return f.Close()
}

// DropCache is the vfs.OpenOption that drops a file's clean pages from the system's cache.
type DropCache struct{}
