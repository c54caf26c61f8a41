package vlog

import (
	"cmp"
	"errors"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

const missing = "<missing>"

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a Store on a file system that can lose power. It syncs, flushes and removes files only
// when it is told to, or must.
type rig struct {
	*Store
	t       *testing.T
	disk    *vfs.MemFS
	dir     string
	options *pebble.Options

	// hook, if set, sees each file operation first, and may block it.
	hook atomic.Pointer[func(errorfs.Op)]
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, disk: vfs.NewCrashableMem(), dir: "/data"}
	must(t, errors.Join(disk.MakeDir(r.disk, "/data/pebble"), wal.Create(wal.Config{FS: r.disk, Dir: "/data/log"})))
	r.open()
	t.Cleanup(r.kill)
	return r
}

func (r *rig) open() {
	r.t.Helper()
	r.Store = nil
	guard := disk.NewGuard(errorfs.Wrap(r.disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if hook := r.hook.Load(); hook != nil {
			(*hook)(op)
		}
		return nil
	})), r.dir+"/pebble", r.dir+"/ballast", func() {})
	r.options = index.Budget{Memory: 64 << 20, Cache: 16 << 20, Room: 1 << 30}.Options(guard, hclog.NewNullLogger(), func(err error) { r.t.Error(err) })
	db, err := pebble.Open(r.dir+"/pebble", r.options)
	must(r.t, err)
	r.Store, err = Open(Config{
		DB: db, Guard: guard, MaxReplay: 1 << 30, OnChange: func() {}, Logger: hclog.NewNullLogger(),
		Log: wal.Config{FS: guard, Dir: r.dir + "/log", SegmentSize: 1 << 20, Now: func() int64 { return 1 }},
	})
	must(r.t, err)
	r.stop()
	r.remover.Wait()
}

func (r *rig) watch(hook func(errorfs.Op)) { r.hook.Store(&hook) }

// kill loses the memtables, and leaves the log as it is, synced or not.
func (r *rig) kill() {
	if r.hook.Store(nil); r.Store != nil {
		must(r.t, r.config.DB.Close())
	}
}

// powerCut restarts with only what had been synced, and without the files that were removed.
func (r *rig) powerCut() {
	r.t.Helper()
	must(r.t, disk.SyncDir(r.disk, r.dir+"/log"))
	left := r.disk.CrashClone(vfs.CrashCloneCfg{})
	r.kill()
	r.disk = left
	r.open()
}

func large(key string) string { return strings.Repeat(key, LargeValue) }

func (r *rig) put(key, value string) {
	r.t.Helper()
	must(r.t, r.Write(func(b *pebble.Batch) error {
		return index.Put(b, []byte(key), new(record.Item).AppendHeader(nil), []byte(value))
	}))
}

func (r *rig) delete(key string) {
	r.t.Helper()
	must(r.t, r.Write(func(b *pebble.Batch) error { return index.Delete(b, []byte(key)) }))
}

func (r *rig) item(key string) (it record.Item, found bool) {
	r.t.Helper()
	found, err := index.Get(r.config.DB, []byte(key), &it, false)
	must(r.t, err)
	return it, found
}

func (r *rig) get(key string) string {
	r.t.Helper()
	it, found := r.item(key)
	if !found {
		return missing
	}
	must(r.t, r.Load([]byte(key), &it))
	return string(it.Value)
}

func (r *rig) expect(key, want string) {
	r.t.Helper()
	if got := r.get(key); got != want {
		r.t.Fatalf("%s holds %.20q, want %.20q", key, got, want)
	}
}

// seal ends the segment and flushes past it.
func (r *rig) seal() { must(r.t, r.sealAndFlush(r.t.Context())) }

func (r *rig) collect(segment uint64) {
	r.t.Helper()
	must(r.t, r.Collect(r.t.Context(), segment, func(all []Entry) error {
		current, err := r.Current(all)
		return cmp.Or(err, r.Move(current))
	}))
}

func (r *rig) expectFile(segment uint64, want bool) {
	r.t.Helper()
	must(r.t, r.removeSpent())
	if _, err := r.disk.Stat(r.dir + "/log/" + wal.Name(segment)); (err == nil) != want {
		r.t.Fatalf("segment %d should exist: %t, but got %v", segment, want, err)
	}
}
