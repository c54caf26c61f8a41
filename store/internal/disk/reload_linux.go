package disk

import (
	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

// Apply implements vfs.OpenOption. Where the file system has no direct reads, it drops the file's
// pages from the cache instead.
func (BypassCache) Apply(f vfs.File) {
	fd := f.Fd()
	if fd == vfs.InvalidFd {
		return
	}
	if _, err := unix.FcntlInt(fd, unix.F_SETFL, unix.O_DIRECT); err != nil {
		_ = unix.Fadvise(int(fd), 0, 0, unix.FADV_DONTNEED) // it fails only for what is not a file
	}
}
