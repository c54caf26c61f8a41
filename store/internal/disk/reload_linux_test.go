package disk

import (
	"os"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/sys/unix"
)

func TestBypassCacheReadsTheDevice(t *testing.T) {
	dir := t.TempDir()
	var system unix.Statfs_t
	must(t, unix.Statfs(dir, &system))
	if system.Type != unix.EXT4_SUPER_MAGIC && system.Type != unix.XFS_SUPER_MAGIC {
		t.Skip("this file system may have no direct reads")
	}
	must(t, os.WriteFile(dir+"/file", nil, 0o600))
	f, err := vfs.Default.Open(dir+"/file", BypassCache{})
	must(t, err)
	flags, err := unix.FcntlInt(f.Fd(), unix.F_GETFL, 0)
	if err != nil || flags&unix.O_DIRECT == 0 {
		t.Errorf("the file's flags are %#x (%v)", flags, err)
	}
	must(t, f.Close())
}

func TestReloadLeavesASoundFileInPlace(t *testing.T) {
	path := t.TempDir() + "/file"
	for _, size := range []int{0, 32, 256 << 10, 300_001} {
		must(t, os.WriteFile(path, make([]byte, size), 0o600))
		before, err := os.Stat(path)
		must(t, err)
		must(t, Reload(vfs.Default, path))
		after, err := os.Stat(path)
		if err != nil || !os.SameFile(before, after) {
			t.Errorf("a file of %d bytes was replaced (%v)", size, err)
		}
	}
}
