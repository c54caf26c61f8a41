package store_test

import (
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
	"github.com/cairn-kv/cairn/store/internal/testhook"
)

func TestLargeValuesAreReadOnlyToBeShown(t *testing.T) {
	t.Parallel()
	const size = 100_000
	r := newRig(t, store.Options{HotMemory: 512})
	ask := r.serve(nil)
	var reads atomic.Int64
	r.SetHook(func(op errorfs.Op) error {
		if storetest.IsSegment(op.Path) && (op.Kind == errorfs.OpFileReadAt || op.Kind == errorfs.OpFileRead) {
			reads.Add(1)
		}
		return nil
	})
	for _, test := range []struct {
		request, reply string
		reads          int64
	}{
		{"get b", "VALUE b 0 100000", 1},
		{"gat 60 b", "VALUE b 0 100000", 1},
		{"mg b T60 v", "VA 100000", 2},
		{"touch b 60", "TOUCHED", 0},
		{"delete b", "DELETED", 0},
		{"add b 0 0 1\r\nv", "NOT_STORED", 0},
		{"replace b 0 0 1\r\nv", "STORED", 0},
		{"rdelete 1 1 0 b b", "VALUE b 0 0", 0},
		{"rset 1 1 0 0 0 1 b b\r\nv", "VALUE b 0 0", 0},
		{"stats cachedump 1 0", "ITEM a ", 0},
		{"lru_crawler metadump all", "key=a ", 0},
		{"get expired", "END", 0},
		{"rget 1 1 0 c f", "END", 0},
		{"rget 1 1 0 a a", "VALUE a 0 5", 0},
		{"rget 1 1 1 a z", "VALUE a 0 5", 0},
	} {
		r.Set("a", "small")
		r.Set("b", storetest.LargeValue("b", size))
		r.Apply(store.Change{Op: store.OpSet, Key: []byte("expired"), Value: make([]byte, size), Expiry: r.Now() + 1})
		must(t, r.FlushMemtable())
		r.Advance(time.Second)
		reads.Store(0)
		logged := r.Segments()[0].Size
		if reply := ask(test.request); !strings.HasPrefix(reply, test.reply) || reads.Load() > test.reads || reads.Load() < min(test.reads, 1) {
			t.Errorf("%q was answered with %q after %d reads of the log", test.request, reply, reads.Load())
		}
		must(t, r.FlushMemtable())
		if grown := r.Segments()[0].Size - logged; grown >= size {
			t.Errorf("%q logged %d bytes", test.request, grown)
		}
	}
}

func TestDamagedValueIsAnErrorThatNamesItsFile(t *testing.T) {
	t.Parallel()
	const file = storetest.Dir + "/log/000001"
	for name, damage := range map[string]func(*vfs.MemFS) error{
		"flipped": func(disk *vfs.MemFS) error {
			f, err := disk.OpenReadWrite(file, vfs.WriteCategoryUnspecified)
			must(t, err)
			_, err = f.WriteAt([]byte("?"), 500)
			return errors.Join(err, f.Close())
		},
		"emptied": func(disk *vfs.MemFS) error {
			f, err := disk.Create(file, vfs.WriteCategoryUnspecified)
			must(t, err)
			return f.Close()
		},
		"removed": func(disk *vfs.MemFS) error { return disk.Remove(file) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newLargeRig(t, 6)
			r.Restart()
			must(t, damage(r.Disk))
			r.sweep(nil)
			snapshot, _, err := r.Snapshot()
			must(t, err)
			scanErr := snapshot.Scan(store.Span{}, func([]byte, *store.Item) bool { return true })
			must(t, snapshot.Close())
			collectErr := r.Collect(t.Context(), 1, nil)
			_, getErr := r.Get([]byte("k0"), new(store.Item))
			_, appendErr := r.Write(&store.Change{Op: store.OpAppend, Key: []byte("k0")}, new(store.Item))
			for i, err := range []error{scanErr, collectErr, getErr, appendErr} {
				if err == nil || !strings.Contains(err.Error(), file) {
					t.Errorf("call %d gave %v", i, err)
				}
			}
			r.Expect("k5", storetest.LargeValue("k5", 800))
			r.Apply(store.Change{Op: store.OpDelete, Key: []byte("k0"), SkipValue: true})
			r.Expect("k0", storetest.Missing)
		})
	}
}

func TestFlippedByteInTheLogRefusesTheStart(t *testing.T) {
	t.Parallel()
	const file = storetest.Dir + "/log/000002"
	disk := newLargeRig(t, 9).Disk.CrashClone(vfs.CrashCloneCfg{})
	f, err := disk.OpenReadWrite(file, vfs.WriteCategoryUnspecified)
	must(t, err)
	_, err = f.WriteAt([]byte("?"), 500)
	must(t, errors.Join(err, f.Close()))
	options := store.Options{Memory: store.MinMemory}
	testhook.Of(&options).FS = disk
	for range 2 { // the first attempt must not cut the log short
		if _, err := store.Open(storetest.Dir, options); err == nil || !strings.Contains(err.Error(), "damaged file "+file) {
			t.Fatalf("got %v", err)
		}
	}
}
