package faults_test

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func TestDamageThatStopsCompactionsRefusesWrites(t *testing.T) {
	skipUnlessTorture(t)
	r := &rig{storetest.NewTwoVersionRig(t, 1000)}
	table := r.SpoilNewestTable()
	for range 2 { // and again after a restart
		r.Open()
		var err error
		for deadline := time.Now().Add(time.Minute); err == nil; {
			for i := 0; i < 1000 && err == nil; i += 111 { // so that each flush lies over the last
				_, err = r.Write(&store.Change{Op: store.OpSet, Key: []byte(storetest.SpecimenKey(i)), Value: []byte("later")}, new(store.Item))
			}
			must(t, r.FlushMemtable())
			if time.Now().After(deadline) {
				t.Fatal("writes are still taken")
			}
		}
		expectNamed(t, err, table)
		if r.Health() == nil {
			t.Error("the store says that it is ready")
		}
		r.Expect(storetest.SpecimenKey(0), "later")
		_, commit := r.Apply(store.Change{Op: store.OpDelete, Key: []byte(storetest.SpecimenKey(0))})
		must(t, errors.Join(r.Wait(commit), r.Close()))
	}
	repairOn(t, r.Disk, false)
	r.Open()
	r.Expect(storetest.SpecimenKey(111), "later")
	must(t, r.Wait(r.Set("k", "v")))
}

func TestTableThatCannotBeWrittenFailsTheStore(t *testing.T) {
	t.Parallel()
	for _, cause := range []syscall.Errno{syscall.EROFS, syscall.EIO, syscall.EACCES} {
		for _, kind := range []errorfs.OpKind{errorfs.OpCreate, errorfs.OpFileWrite, errorfs.OpFileSyncData} {
			r := newRig(t, store.Options{})
			must(t, r.Wait(r.Set("k", "v")))
			r.SetHook(func(op errorfs.Op) error {
				if disk.IsTable(op.Path) && (op.Kind == kind || kind == errorfs.OpFileSyncData && op.Kind == errorfs.OpFileSync) {
					return &fs.PathError{Op: "use", Path: op.Path, Err: cause}
				}
				return nil
			})
			if err := r.FlushMemtable(); !errors.Is(err, cause) || !errors.Is(r.Err(), cause) || r.Health() == nil {
				t.Fatalf("%v at %v: got %v", cause, kind, err)
			}
			<-r.Failed()
			r.PowerCut()
			r.Expect("k", "v")
		}
	}
}

// tick makes it seem to the watchdog that so many seconds have passed.
func (r *rig) tick(seconds int) {
	for range seconds {
		r.Dir.Guard.Tick()
	}
}

func TestDiskThatDoesNotAnswerFailsTheStore(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.Set("k", "first")
	reached, release := make(chan struct{}, 1), make(chan struct{})
	defer close(release)
	r.SetHook(func(op errorfs.Op) error {
		if storetest.IsLogSync(op) {
			reached <- struct{}{}
			<-release
		}
		return nil
	})
	r.Set("k", "v") // the timer syncs it
	<-reached
	r.tick(disk.SlowTicks)
	if r.Health() == nil || r.Err() != nil {
		t.Fatalf("after a short wait it is ready, or has failed: %v", r.Err())
	}
	r.tick(disk.StuckTicks - disk.SlowTicks)
	if !strings.Contains(fmt.Sprint(r.Err()), "has not answered for 60 s") {
		t.Fatalf("got %v", r.Err())
	}
	r.SetHook(nil)
}
