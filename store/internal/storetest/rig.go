// Package storetest has the stores and sites on which the tests of several packages work.
package storetest

import (
	"cmp"
	"errors"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk/disktest"
	"github.com/cairn-kv/cairn/store/internal/testhook"
)

const (
	// Dir is a Rig's data directory.
	Dir = "/data/cairn"

	// Missing is what Read returns for a key that has no item.
	Missing = "<missing>"

	startMillis = 1_800_000_000_000
)

// Rig is a DB on a disk that can lose power, with a clock that moves only when told to.
type Rig struct {
	*store.DB
	testhook.Parts
	T       testing.TB
	Options store.Options
	Millis  atomic.Int64

	// A file operation passes through these in order. Only Disk must be set.
	Cache   *disktest.PageCache
	hook    atomic.Pointer[errorfs.InjectorFunc]
	Beneath func(vfs.FS) vfs.FS
	Disk    *vfs.MemFS
}

// NewClosedRig returns a Rig that is still to be opened. The test's end closes it.
func NewClosedRig(t testing.TB, options store.Options) *Rig {
	r := &Rig{T: t, Options: options, Disk: vfs.NewCrashableMem()}
	r.Millis.Store(startMillis)
	r.Options.Clock = func() time.Time { return time.UnixMilli(r.Millis.Load()) }
	r.Options.Memory = cmp.Or(options.Memory, store.MinMemory)
	r.Options.SegmentSize = cmp.Or(options.SegmentSize, 256<<10) // this disk has no holes, and copies a file at each sync
	t.Cleanup(r.abandon)
	return r
}

// NewRig returns an open Rig.
func NewRig(t testing.TB, options store.Options) *Rig {
	r := NewClosedRig(t, options)
	r.Open()
	return r
}

// Open opens the store with the Rig's present options and disk.
func (r *Rig) Open() {
	r.T.Helper()
	must(r.T, r.TryOpen())
}

// TryOpen is Open for a start that may be refused.
func (r *Rig) TryOpen() error {
	var fs vfs.FS = r.Disk
	if r.Beneath != nil {
		fs = r.Beneath(fs)
	}
	fs = errorfs.Wrap(fs, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if hook := r.hook.Load(); hook != nil && *hook != nil {
			return (*hook)(op)
		}
		return nil
	}))
	if r.Cache != nil {
		fs = r.Cache.Over(fs)
	}
	options := r.Options
	hooks := testhook.Of(&options)
	hooks.FS, hooks.Parts = fs, &r.Parts
	db, err := store.Open(Dir, options)
	if err == nil {
		r.DB = db
	}
	return err
}

// SetHook shows each file operation to hook, which may block or fail it. nil removes the hook.
func (r *Rig) SetHook(hook errorfs.InjectorFunc) { r.hook.Store(&hook) }

func (r *Rig) abandon() {
	r.SetHook(nil)
	if r.DB != nil {
		_ = r.Close() // a test may have closed or broken it
	}
}

// Kill leaves the Rig closed, with only what had been synced.
func (r *Rig) Kill() {
	left := r.Disk.CrashClone(vfs.CrashCloneCfg{})
	r.abandon()
	r.Disk, r.Cache = left, nil
}

// PowerCut restarts with only what had been synced.
func (r *Rig) PowerCut() {
	r.Kill()
	r.Open()
}

// Restart closes the store and opens it again.
func (r *Rig) Restart() {
	must(r.T, r.Close())
	r.Open()
}

// Advance moves the clock.
func (r *Rig) Advance(d time.Duration) { r.Millis.Add(d.Milliseconds()) }

// Apply makes a change that must succeed, and does not wait for it.
func (r *Rig) Apply(c store.Change) (store.Item, store.Commit) {
	r.T.Helper()
	var it store.Item
	commit, err := r.Write(&c, &it)
	must(r.T, err)
	return it, commit
}

// Set stores a value, and does not wait for it.
func (r *Rig) Set(key, value string) store.Commit {
	r.T.Helper()
	_, commit := r.Apply(store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(value)})
	return commit
}

// Read returns a key's value, or Missing, or an error's text in angle brackets.
func (r *Rig) Read(key string) (string, store.Commit) {
	var it store.Item
	commit, err := r.Get([]byte(key), &it)
	return describe(it, err), commit
}

func describe(it store.Item, err error) string {
	switch {
	case errors.Is(err, store.ErrNotFound):
		return Missing
	case err != nil:
		return "<" + err.Error() + ">"
	}
	return string(it.Value)
}

// Expect ends the test unless Read gives want.
func (r *Rig) Expect(key, want string) {
	r.T.Helper()
	if got, _ := r.Read(key); got != want {
		r.T.Fatalf("%q holds %.80q, want %.80q", key, got, want)
	}
}

// Await polls for up to a minute, until done reports true.
func Await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
