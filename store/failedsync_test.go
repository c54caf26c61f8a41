package store_test

import (
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/disk/disktest"
)

// failSyncIn leaves the rig closed, as a server leaves its disk if it stops at the first failing sync
// of a wanted file during work. It returns that file.
func (r *rig) failSyncIn(work func(), wanted func(path string) bool, seed uint64) (path string) {
	failed := make(chan remains, 1)
	r.setHook(func(op errorfs.Op) error {
		if !isSync(op) || !wanted(op.Path) {
			return nil
		}
		r.hook.Store(nil)
		left, cache, err := disktest.FailSync(r.disk, op.Path, rand.New(rand.NewPCG(seed, 0)))
		path = op.Path
		failed <- remains{left, cache}
		return err
	})
	work()
	left := <-failed
	r.abandon(left.disk)
	r.cache = left.cache
	return path
}

func TestStartAfterAFailedSyncTrustsOnlyTheDevice(t *testing.T) {
	t.Parallel()
	isManifest := func(path string) bool { return strings.Contains(path, "MANIFEST") }
	for name, wanted := range map[string]func(string) bool{"log": isSegment, "manifest": isManifest} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(4) {
				r := newRig(t, store.Options{SegmentSize: 32 << 10})
				must(t, r.Wait(r.set("early", "v")))
				must(t, r.FlushMemtable())
				must(t, r.Wait(r.set("k", "old")))
				failed := r.failSyncIn(func() {
					must(t, r.Wait(r.set("k", largeValue("new", 20_000))))
					must(t, r.TrimLogs(t.Context()))
				}, wanted, seed)

				r.open()
				if dir := filepath.Dir(failed); files(t, r.cache.Over(r.disk), dir)[failed] != files(t, r.disk, dir)[failed] {
					t.Fatalf("the store reads %s from the cache", failed)
				}
				shown, _ := r.get("k")
				if shown != "old" && shown != largeValue("new", 20_000) {
					t.Fatalf("after the restart the item is %.40q", shown)
				}
				must(t, r.Wait(r.set("later", "acknowledged")))
				must(t, disk.SyncDir(r.disk, rigDir+"/log")) // what the start has removed stays so
				r.powerCut()
				r.expect("early", "v")
				r.expect("k", shown)
				r.expect("later", "acknowledged")
			}
		})
	}
}

func TestRepairAfterAFailedSyncTrustsOnlyTheDevice(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{SegmentSize: 1 << 10})
	must(t, r.Wait(r.set("k", "old")))
	r.StopTimer()
	r.set("k", largeValue("new", 20_000))
	r.failSyncIn(func() { must(t, r.TrimLogs(t.Context())) }, func(path string) bool {
		return isSegment(path) && calledBy("syncLocked") // the sync of the seal
	}, 1)
	must(t, r.disk.Remove(rigDir+"/FORMAT"))
	repairOn(t, r.cache.Over(r.disk), false)
	r.powerCut()
	r.expect("k", largeValue("new", 20_000))
}
