package store_test

import (
	"errors"
	"maps"
	"path/filepath"
	"runtime/debug"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk/disktest"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

const missing = "<missing>"

// rig is a DB on a file system that can lose power, with a clock that moves
// only when told to.
type rig struct {
	*store.DB
	t       testing.TB
	options store.Options
	disk    *vfs.MemFS
	cache   *disktest.PageCache // nil unless a sync has failed since the power was last cut
	millis  atomic.Int64

	// hook, if set, sees each file operation first, and may block or fail it.
	hook atomic.Pointer[func(errorfs.Op) error]

	// beneath, if set, stands between the hook and the disk.
	beneath func(vfs.FS) vfs.FS
}

const rigDir = "/data/cairn"

func newRig(t testing.TB, options store.Options) *rig {
	r := newClosedRig(t, options)
	r.open()
	return r
}

func newClosedRig(t testing.TB, options store.Options) *rig {
	r := &rig{t: t, options: options, disk: vfs.NewCrashableMem()}
	r.millis.Store(1_800_000_000_000)
	if r.options.Memory == 0 {
		r.options.Memory = store.MinMemory
	}
	if r.options.SegmentSize == 0 {
		r.options.SegmentSize = 256 << 10 // this disk has no holes, and copies a file at each sync
	}
	r.options.Clock = func() time.Time { return time.UnixMilli(r.millis.Load()) }
	t.Cleanup(func() {
		if r.DB != nil {
			_ = r.Close() // a test may have closed or broken it
		}
	})
	return r
}

func (r *rig) open() {
	r.t.Helper()
	must(r.t, r.tryOpen())
}

func (r *rig) tryOpen() error {
	var disk vfs.FS = r.disk
	if r.beneath != nil {
		disk = r.beneath(disk)
	}
	fs := errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if hook := r.hook.Load(); hook != nil {
			return (*hook)(op)
		}
		return nil
	}))
	options := r.options.WithFS(fs)
	if r.cache != nil {
		options = r.options.WithFS(r.cache.Over(fs))
	}
	db, err := store.Open(rigDir, options)
	if err == nil {
		r.DB = db
	}
	return err
}

// kill leaves the rig closed, with only what had been synced.
func (r *rig) kill() { r.abandon(r.disk.CrashClone(vfs.CrashCloneCfg{})) }

func (r *rig) abandon(disk *vfs.MemFS) {
	if r.hook.Store(nil); r.DB != nil {
		_ = r.Close() // what it writes now goes to the abandoned disk
	}
	r.disk, r.cache = disk, nil
}

func (r *rig) restart() {
	r.t.Helper()
	must(r.t, r.Close())
	r.open()
}

// powerCut restarts with only what had been synced.
func (r *rig) powerCut() {
	r.t.Helper()
	r.restartOn(r.disk.CrashClone(vfs.CrashCloneCfg{}))
}

func (r *rig) restartOn(disk *vfs.MemFS) {
	r.t.Helper()
	r.abandon(disk)
	r.open()
}

func (r *rig) advance(d time.Duration) { r.millis.Add(d.Milliseconds()) }

func (r *rig) setHook(hook func(errorfs.Op) error) { r.hook.Store(&hook) }

// calledBy tells a hook whose operation it is.
func calledBy(function string) bool { return strings.Contains(string(debug.Stack()), function) }

func isSegment(path string) bool {
	_, ok := wal.ParseName(filepath.Base(path))
	return ok && filepath.Base(filepath.Dir(path)) != "ballast"
}

func isSync(op errorfs.Op) bool {
	return op.Kind == errorfs.OpFileSync || op.Kind == errorfs.OpFileSyncData
}

func isLogSync(op errorfs.Op) bool { return isSegment(op.Path) && isSync(op) }

// write applies a change that must succeed, without waiting for it.
func (r *rig) write(c store.Change) (store.Item, store.Commit) {
	r.t.Helper()
	var it store.Item
	commit, err := r.Write(&c, &it)
	must(r.t, err)
	return it, commit
}

func (r *rig) set(key, value string) store.Commit {
	r.t.Helper()
	_, commit := r.write(store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(value)})
	return commit
}

func (r *rig) get(key string) (string, store.Commit) {
	var it store.Item
	commit, err := r.Get([]byte(key), &it)
	switch {
	case errors.Is(err, store.ErrNotFound):
		return missing, commit
	case err != nil:
		return "<" + err.Error() + ">", commit
	}
	return string(it.Value), commit
}

func (r *rig) expect(key, want string) {
	r.t.Helper()
	if got, _ := r.get(key); got != want {
		r.t.Fatalf("%q holds %.80q, want %.80q", key, got, want)
	}
}

func (r *rig) expectStats(group store.StatGroup, want map[string]string) {
	r.t.Helper()
	got := maps.Collect(r.Stats(group))
	for name, value := range want {
		if got[name] != value {
			r.t.Errorf("stat %s is %q, want %q", name, got[name], value)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
