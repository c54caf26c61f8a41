package disk

import (
	"bytes"
	"errors"
	"os"
	"testing"
	"unsafe"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

// cachedPages counts the pages of a file that are in the system's cache.
func cachedPages(t *testing.T, path string, pages int) int {
	f, err := os.Open(path)
	must(t, err)
	mapped, err := unix.Mmap(int(f.Fd()), 0, pages*os.Getpagesize(), unix.PROT_READ, unix.MAP_SHARED)
	must(t, err)
	resident := make([]byte, pages)
	_, _, errno := unix.Syscall(unix.SYS_MINCORE, uintptr(unsafe.Pointer(&mapped[0])), uintptr(len(mapped)), uintptr(unsafe.Pointer(&resident[0])))
	must(t, errors.Join(unix.Munmap(mapped), f.Close()))
	if errno != 0 {
		t.Fatal(errno)
	}
	return pages - bytes.Count(resident, []byte{0})
}

func TestReloadEmptiesTheSystemsCache(t *testing.T) {
	const pages = 64
	dir := t.TempDir()
	var system unix.Statfs_t
	must(t, unix.Statfs(dir, &system))
	if system.Type != unix.EXT4_SUPER_MAGIC && system.Type != unix.XFS_SUPER_MAGIC {
		t.Skip("this file system may have no device beneath its cache")
	}
	path := dir + "/file"
	must(t, os.WriteFile(path, make([]byte, pages*os.Getpagesize()), 0o600))
	must(t, Reload(NewGuard(vfs.Default, dir, dir+"/ballast", func() {}), path))
	if n := cachedPages(t, path, pages); n > 0 {
		t.Errorf("%d pages are still cached", n)
	}
}
