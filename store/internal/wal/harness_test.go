package wal

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
)

const testDir = "/log"

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// rig is a writable Log on a file system that can lose power.
type rig struct {
	*Log
	t      testing.TB
	disk   *vfs.MemFS
	bodies []string // of all its records

	// hook, if set, sees each file operation first, and may block or fail it.
	hook atomic.Pointer[func(errorfs.Op) error]
}

func newRig(t testing.TB, segmentSize int64) *rig {
	disk := vfs.NewCrashableMem()
	must(t, Create(Config{FS: disk, Dir: testDir}))
	r := resume(t, disk, segmentSize)
	r.segments[1].private = true // as if this Log had made it, so that it can be reused
	return r
}

func resume(t testing.TB, disk *vfs.MemFS, segmentSize int64) *rig {
	t.Helper()
	r := &rig{t: t, disk: disk}
	fs := errorfs.Wrap(disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		if hook := r.hook.Load(); hook != nil {
			return (*hook)(op)
		}
		return nil
	}))
	var err error
	r.Log, err = Load(Config{FS: fs, Dir: testDir, SegmentSize: segmentSize, Now: func() int64 { return 7 }, OnFailure: func(error) {}})
	must(t, err)
	end, err := r.Replay(Start(1), func(record Record) error {
		r.bodies = append(r.bodies, string(record.Body))
		return nil
	})
	must(t, err)
	must(t, r.Resume(end))
	return r
}

func (r *rig) setHook(hook func(errorfs.Op) error) { r.hook.Store(&hook) }

func (r *rig) append(body string) Record {
	r.t.Helper()
	record, err := r.Append([]byte(body))
	must(r.t, err)
	r.bodies = append(r.bodies, body)
	return record
}

// commit appends and syncs so many records, each of 100 bytes with its header.
func (r *rig) commit(records int) (last Record) {
	r.t.Helper()
	for range records {
		last = r.append(fmt.Sprintf("%060d", len(r.bodies)))
		must(r.t, r.Sync())
	}
	return last
}

// killed returns the disk with all that has been written, synced or not.
func (r *rig) killed() *vfs.MemFS {
	disk := vfs.NewCrashableMem()
	_, err := vfs.Clone(r.disk, disk, testDir, testDir, vfs.CloneSync)
	must(r.t, err)
	return disk
}

func segmentPath(segment uint64) string { return testDir + "/" + Name(segment) }

func content(t testing.TB, fs vfs.FS, segment uint64) []byte {
	t.Helper()
	f, err := fs.Open(segmentPath(segment))
	must(t, err)
	p, err := io.ReadAll(f)
	must(t, errors.Join(err, f.Close()))
	return p
}

func rewrite(t testing.TB, fs vfs.FS, segment uint64, p []byte) {
	t.Helper()
	f, err := fs.Create(segmentPath(segment), vfs.WriteCategoryUnspecified)
	must(t, err)
	_, err = f.Write(bytes.Clone(p))
	must(t, errors.Join(err, f.Close()))
}

// replay returns the bodies from the start of a segment on.
func replay(fs vfs.FS, first uint64) (bodies []string, err error) {
	l, err := Load(Config{FS: fs, Dir: testDir})
	if err != nil {
		return nil, err
	}
	_, err = l.Replay(Start(first), func(r Record) error {
		bodies = append(bodies, string(r.Body))
		return nil
	})
	return bodies, errors.Join(err, l.Close())
}

func expectReplay(t testing.TB, fs vfs.FS, first uint64, want []string) {
	t.Helper()
	if got, err := replay(fs, first); err != nil || !slices.Equal(got, want) {
		t.Fatalf("replayed %d records, want %d: %v", len(got), len(want), err)
	}
}

func names(err error, segment uint64) bool {
	return err != nil && strings.Contains(err.Error(), segmentPath(segment))
}
