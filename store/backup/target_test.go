package backup

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

func TestOnlyABackupOfTheSameStoreIsReplaced(t *testing.T) {
	t.Parallel()
	ours, other := grow(t, t.TempDir(), "k", 10), grow(t, t.TempDir(), "other", 2)
	for _, name := range []string{"dir", "x.tar", "x.TAR.GZ"} {
		target := Target{Path: filepath.Join(t.TempDir(), "new", name)}
		_, err := target.Write(t.Context(), ours, nil)
		must(t, err)
		if _, err := target.Write(t.Context(), other, nil); !errors.Is(err, ErrOtherStore) || !strings.Contains(err.Error(), "10 items") {
			t.Errorf("%s: another store's backup gave %v", name, err)
		}

		restored := t.TempDir()
		if name == "dir" {
			_, err = Restore(t.Context(), target.Path, restored, nil)
		} else {
			f, openErr := os.Open(target.Path)
			must(t, openErr)
			_, err = RestoreTar(t.Context(), f, restored, nil)
			must(t, f.Close())
		}
		must(t, err)
		if r, err := target.Write(t.Context(), grow(t, restored, "more", 1), nil); err != nil || r.Items != 11 || r.Replaced != 10 {
			t.Errorf("%s: the restored store's backup gave %+v, %v", name, r, err)
		}
		target.Force = true
		if r, err := target.Write(t.Context(), other, nil); err != nil || r.Items != 2 || r.Replaced != 11 {
			t.Errorf("%s: a forced backup gave %+v, %v", name, r, err)
		}
		if left, _ := os.ReadDir(filepath.Dir(target.Path)); len(left) != 1 {
			t.Errorf("%s: there are %v", name, left)
		}
	}
}

func TestReleasedBackupMayBeReplaced(t *testing.T) {
	t.Parallel()
	dest := t.TempDir()
	must(t, os.CopyFS(dest, os.DirFS("testdata/formats/1")))
	if r, err := ToDir(t.Context(), grow(t, t.TempDir(), "k", 1), dest, nil); err != nil || r.Replaced != 10 {
		t.Errorf("got %+v, %v", r, err)
	}
}

func TestArchiveSparesWhatElseHasItsName(t *testing.T) {
	t.Parallel()
	image, dir := grow(t, t.TempDir(), "k", 1), t.TempDir()
	must(t, errors.Join(os.WriteFile(dir+"/photos.tar", []byte("precious"), 0o600), os.Mkdir(dir+"/old.tar", 0o700)))
	if _, err := (Target{Path: dir + "/photos.tar"}).Write(t.Context(), image, nil); !errors.Is(err, ErrOtherStore) {
		t.Errorf("another file gave %v", err)
	}
	if _, err := (Target{Path: dir + "/old.tar"}).Write(t.Context(), image, nil); err != nil || !IsBackup(dir+"/old.tar") {
		t.Errorf("a directory gave %v", err)
	}
}

func TestDestinationInsideTheDataDirectoryIsRefused(t *testing.T) {
	t.Parallel()
	dir, outside := t.TempDir(), t.TempDir()
	stopped := grow(t, dir, "k", 1)
	must(t, errors.Join(os.Symlink(dir, outside+"/data"), os.Symlink(dir+"/log", outside+"/log"), os.Symlink(dir+"/new.tar", outside+"/dangling.tar")))
	check := func(image store.Image) {
		for _, dest := range []string{dir, dir + "/b", dir + "/checkpoints/a/b/", dir + "/b.tar", outside + "/data/b", outside + "/log/../b", outside + "/dangling.tar"} {
			if _, err := (Target{Path: dest, Force: true}).Write(t.Context(), image, nil); err == nil || !strings.Contains(err.Error(), "inside the data directory") {
				t.Errorf("%s gave %v", dest, err)
			}
		}
		_, err := ToDir(t.Context(), image, dir+"-beside", nil)
		must(t, err)
	}
	check(stopped)
	path, _, err := openLive(t, dir).Checkpoint(t.Context())
	must(t, err)
	running, lock, err := store.OpenImage(path)
	must(t, err)
	check(running)
	must(t, lock.Close())
}

func TestRestoredStoresIssueNoCASValueAgain(t *testing.T) {
	t.Parallel()
	original, dest := t.TempDir(), t.TempDir()
	_, err := ToDir(t.Context(), grow(t, original, "k", 1), dest, nil)
	must(t, err)
	var latest uint64
	issue := func(dir string) {
		for range 2 { // each start skips a block of them
			db, err := store.Open(dir, store.Options{Memory: store.MinMemory})
			must(t, err)
			var it store.Item
			_, err = db.Write(&store.Change{Op: store.OpSet, Key: []byte("k")}, &it)
			must(t, errors.Join(err, db.Close()))
			if it.CAS <= latest {
				t.Fatalf("CAS value %d follows %d", it.CAS, latest)
			}
			latest = it.CAS
		}
	}
	issue(original)
	restored := t.TempDir()
	_, err = Restore(t.Context(), dest, restored, nil)
	must(t, err)
	issue(restored)
	if latest < 1<<40 || exists(restored+"/RESTORED") {
		t.Errorf("the restored store has reached only %d, or is still marked", latest)
	}
}
