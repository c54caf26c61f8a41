package disk

import (
	"bytes"
	"os"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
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

// staleDevice is a file system whose device has nothing of what its cache shows.
type staleDevice struct{ vfs.FS }

func (fs staleDevice) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	if len(options) > 0 {
		name = os.DevNull
	}
	return fs.FS.Open(name)
}

func TestReloadKeepsTheModeOfAFile(t *testing.T) {
	path := t.TempDir() + "/file"
	for _, mode := range []os.FileMode{0o600, 0o664} {
		must(t, os.WriteFile(path, []byte("a record"), mode))
		must(t, os.Chmod(path, mode))
		before, err := os.Stat(path)
		must(t, err)
		must(t, Reload(staleDevice{vfs.Default}, path))
		after, err := os.Stat(path)
		must(t, err)
		if os.SameFile(before, after) || after.Mode() != mode {
			t.Errorf("a file of mode %v was not replaced, or now has %v", mode, after.Mode())
		}
	}
}

func TestReloadMakesItsCopyOnAFullDisk(t *testing.T) {
	dir := t.TempDir()
	path := dir + "/log/000001"
	must(t, os.Mkdir(dir+"/log", DirMode))
	must(t, os.WriteFile(path+".tmp", []byte("left by a crash"), 0o600))
	must(t, os.WriteFile(path, []byte("a record"), 0o600))
	must(t, os.Truncate(path, 16<<20))
	g := NewGuard(staleDevice{errorfs.Wrap(vfs.Default, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileWriteAt && Exists(vfs.Default, dir+"/ballast/000") {
			return unix.ENOSPC
		}
		return nil
	}))}, dir+"/pebble", dir+"/ballast", func() {})
	g.Ballast.Keep(firstPiece)
	must(t, Reload(g, path))
	content, err := os.ReadFile(path)
	must(t, err)
	if len(content) != 16<<20 || string(bytes.TrimRight(content, "\x00")) != "a record" || !g.RecentlyFull() {
		t.Errorf("the copy has %d bytes, and begins with %.20q", len(content), content)
	}
	if size := Allocated(vfs.Default, dir+"/log"); size > 1<<20 || Exists(g, path+".tmp") {
		t.Errorf("the folder takes %d bytes, or still has the leftover", size)
	}
}
