package store_test

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

func openDir(t *testing.T, dir string) *store.DB {
	t.Helper()
	db, err := store.Open(dir, store.Options{Memory: store.MinMemory})
	must(t, err)
	return db
}

// tree describes every file under dir.
func tree(t *testing.T, dir string) map[string]string {
	t.Helper()
	files := map[string]string{}
	must(t, filepath.Walk(dir, func(path string, info fs.FileInfo, err error) error {
		if err == nil {
			files[path] = fmt.Sprint(info.Size(), info.ModTime())
		}
		return err
	}))
	return files
}

func TestOpenCreatesAPrivateDirectoryAndLocksIt(t *testing.T) {
	t.Parallel()
	dir := filepath.Join(t.TempDir(), "new", "data")
	db := openDir(t, dir)
	info, err := os.Stat(dir)
	must(t, err)
	if mode := info.Mode().Perm(); mode != 0o700 {
		t.Errorf("the directory has mode %o", mode)
	}
	if _, err := store.Open(dir, store.Options{}); !errors.Is(err, store.ErrLocked) {
		t.Errorf("a second Open gave %v", err)
	}
	must(t, db.Close())
	must(t, openDir(t, dir).Close())
}

func TestNewerFormatIsRefusedUntouched(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(t, openDir(t, dir).Close())
	must(t, os.WriteFile(filepath.Join(dir, "FORMAT"), []byte("cairn format 3\nand more\n"), 0o600))
	before := tree(t, dir)
	if _, err := store.Open(dir, store.Options{}); !errors.Is(err, store.ErrNewerFormat) {
		t.Errorf("got %v", err)
	}
	if after := tree(t, dir); !maps.Equal(before, after) {
		t.Errorf("the directory changed from %v to %v", before, after)
	}
}

func TestDamagedDirectoryDoesNotComeUpEmpty(t *testing.T) {
	t.Parallel()
	for name, test := range map[string]struct {
		damage func(dir string) error
		want   string
	}{
		"no database": {func(dir string) error { return os.RemoveAll(dir + "/pebble") }, "missing file DIR/pebble "},
		"empty database": {func(dir string) error {
			return errors.Join(os.RemoveAll(dir+"/pebble"), os.Mkdir(dir+"/pebble", 0o700))
		}, "missing file DIR/pebble/marker"},
		"no format":  {func(dir string) error { return os.Remove(dir + "/FORMAT") }, "missing file DIR/FORMAT"},
		"bad format": {func(dir string) error { return os.WriteFile(dir+"/FORMAT", []byte("hello"), 0o600) }, `holds "hello"`},
		"a file":     {func(dir string) error { return errors.Join(os.RemoveAll(dir), os.WriteFile(dir, nil, 0o600)) }, "not a directory"},
	} {
		t.Run(name, func(t *testing.T) {
			dir := filepath.Join(t.TempDir(), "data")
			db := openDir(t, dir)
			_, err := db.Write(&store.Change{Op: store.OpSet, Key: []byte("k")}, new(store.Item))
			must(t, errors.Join(err, db.Close(), test.damage(dir)))
			if _, err := store.Open(dir, store.Options{}); err == nil || !strings.Contains(err.Error(), strings.ReplaceAll(test.want, "DIR", dir)) {
				t.Errorf("got %v, want an error with %q", err, test.want)
			}
		})
	}
}

func TestInterruptedCreationIsFinished(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	must(t, openDir(t, dir).Close())
	must(t, os.Remove(filepath.Join(dir, "FORMAT")))
	must(t, openDir(t, dir).Close())
}

func TestClosedStoreRefusesEverything(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.Set("k", "v")
	must(t, r.Close())
	_, getErr := r.Get([]byte("k"), new(store.Item))
	_, writeErr := r.Write(&store.Change{Op: store.OpSet, Key: []byte("k")}, new(store.Item))
	_, flushErr := r.Flush(0)
	_, stepErr := r.Step(func(store.Step) error { return nil })
	_, _, snapshotErr := r.Snapshot()
	for i, err := range []error{getErr, writeErr, flushErr, stepErr, snapshotErr, r.Close()} {
		if !errors.Is(err, store.ErrClosed) {
			t.Errorf("call %d gave %v", i, err)
		}
	}
}

func TestBadOptionsAreRefused(t *testing.T) {
	t.Parallel()
	for _, options := range []store.Options{{Memory: 1}, {Memory: store.MaxMemory + 1}, {HotMemory: 1}, {HotMemory: store.DefaultMemory}} {
		if _, err := store.Open(t.TempDir(), options); err == nil {
			t.Errorf("Open accepted %+v", options)
		}
	}
}
