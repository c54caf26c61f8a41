package store_test

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

func TestDamageThatStopsCompactionsRefusesWrites(t *testing.T) {
	skipUnlessTorture(t)
	r := newTwoVersionRig(t, 1000)
	table := r.spoilNewestTable()
	for range 2 { // and again after a restart
		r.open()
		var err error
		for deadline := time.Now().Add(time.Minute); err == nil; {
			for i := 0; i < 1000 && err == nil; i += 111 { // so that each flush lies over the last
				_, err = r.Write(&store.Change{Op: store.OpSet, Key: []byte(specimenKey(i)), Value: []byte("later")}, new(store.Item))
			}
			if must(t, r.FlushMemtable()); time.Now().After(deadline) {
				t.Fatal("writes are still taken")
			}
		}
		if expectNamed(t, err, table); r.Health() == nil {
			t.Error("the store says that it is ready")
		}
		r.expect(specimenKey(0), "later")
		_, commit := r.write(store.Change{Op: store.OpDelete, Key: []byte(specimenKey(0))})
		must(t, errors.Join(r.Wait(commit), r.Close()))
	}
	repairOn(t, r.disk, false)
	r.open()
	r.expect(specimenKey(111), "later")
	must(t, r.Wait(r.set("k", "v")))
}

func TestTableThatCannotBeWrittenFailsTheStore(t *testing.T) {
	for _, cause := range []syscall.Errno{syscall.EROFS, syscall.EIO, syscall.EACCES} {
		for _, kind := range []errorfs.OpKind{errorfs.OpCreate, errorfs.OpFileWrite, errorfs.OpFileSyncData} {
			r := newRig(t, store.Options{})
			must(t, r.Wait(r.set("k", "v")))
			r.setHook(func(op errorfs.Op) error {
				if disk.IsTable(op.Path) && (op.Kind == kind || kind == errorfs.OpFileSyncData && op.Kind == errorfs.OpFileSync) {
					return &fs.PathError{Op: "use", Path: op.Path, Err: cause}
				}
				return nil
			})
			if err := r.FlushMemtable(); !errors.Is(err, cause) || !errors.Is(r.Err(), cause) || r.Health() == nil {
				t.Fatalf("%v at %v: got %v", cause, kind, err)
			}
			<-r.Failed()
			r.powerCut()
			r.expect("k", "v")
		}
	}
}

func TestDiskThatDoesNotAnswerFailsTheStore(t *testing.T) {
	r := newRig(t, store.Options{})
	r.set("k", "first")
	reached, release := make(chan struct{}, 1), make(chan struct{})
	defer close(release)
	r.setHook(func(op errorfs.Op) error {
		if isLogSync(op) {
			reached <- struct{}{}
			<-release
		}
		return nil
	})
	r.set("k", "v") // the timer syncs it
	<-reached
	r.Tick(disk.SlowTicks)
	if r.Health() == nil || r.Err() != nil {
		t.Fatalf("after a short wait it is ready, or has failed: %v", r.Err())
	}
	if r.Tick(disk.StuckTicks - disk.SlowTicks); !strings.Contains(fmt.Sprint(r.Err()), "has not answered for 60 s") {
		t.Fatalf("got %v", r.Err())
	}
	r.hook.Store(nil)
}

func TestSweepGoesOnPastADamagedBlock(t *testing.T) {
	const keys = 3000
	r := newRig(t, store.Options{Memory: 64 << 20, SegmentSize: 4 << 10})
	for i := range keys {
		c := store.Change{Op: store.OpSet, Key: []byte(specimenKey(i)), Value: fmt.Append(nil, i*i*i), Expiry: r.Now() + 1}
		if i%100 == 0 {
			c.Value, c.Expiry = make([]byte, 5000), store.Never
		}
		_, commit := r.write(c)
		if i%100 == 0 {
			must(t, r.Wait(commit)) // one value for each segment
		}
	}
	must(t, r.Close())
	table := r.spoilNewestTable()
	r.open()
	r.advance(time.Second)
	r.sweep(nil)
	if reclaimed := r.stat("crawler_reclaimed"); reclaimed < keys*8/10 || reclaimed >= keys-keys/100 {
		t.Errorf("%d items were removed", reclaimed)
	}
	// The segments of the items that it could not see must not be taken for empty.
	kept := 0
	for _, s := range r.Segments() {
		if err := r.Collect(t.Context(), s.Number, nil); err != nil {
			expectNamed(t, err, table)
			kept++
		}
	}
	must(t, r.Close())
	flipBit(t, r.disk, table, len(files(t, r.disk, rigDir)[table])/3, 0)
	r.open()
	if got, err := r.scanAll(); err != nil || len(got) != keys/100 || kept == 0 {
		t.Errorf("with the damage undone there are %d items, and %d segments were kept: %v", len(got), kept, err)
	}
}

func (r *rig) stat(name string) (n int) {
	_, err := fmt.Sscan(maps.Collect(r.Stats(store.StatsGeneral))[name], &n)
	must(r.t, err)
	return n
}

func TestSnapshotIsEndedWhenWritesNeedItsRoom(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{MaxDisk: store.MinDisk, NoSync: true})
	r.set("first", "v")
	old, _, err := r.Snapshot()
	must(t, err)
	scan := func(s store.Snapshot) error {
		return s.Scan(store.Span{}, func([]byte, *store.Item) bool { return false })
	}
	r.AgeSnapshots()
	for i := 0; !r.Usage().Full; i++ {
		must(t, scan(old))
		if _, err := r.Write(&store.Change{Op: store.OpSet, Key: []byte(specimenKey(i)), Value: make([]byte, 1<<20)}, new(store.Item)); !errors.Is(err, store.ErrNoSpace) {
			must(t, errors.Join(err, r.FlushMemtable()))
		}
	}
	if err := scan(old); !errors.Is(err, store.ErrSnapshotEnded) {
		t.Fatalf("got %v", err)
	}
	must(t, r.AwaitSnapshots(t.Context()))
	must(t, old.Close())

	// One that keeps nothing from being freed is left alone, however full the store is.
	harmless, _, err := r.Snapshot()
	must(t, err)
	r.AgeSnapshots()
	r.Usage()
	must(t, errors.Join(scan(harmless), harmless.Close()))
	r.expectStats(store.StatsGeneral, map[string]string{"range_reads_ended": "1", "disk_full": "1"})
}
