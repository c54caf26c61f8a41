package faults_test

import (
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/disk/disktest"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

// failSyncIn leaves the rig closed, as a server leaves its disk if it stops at the first failing sync
// of a wanted file during work. It returns that file.
func (r *rig) failSyncIn(work func(), wanted func(path string) bool, seed uint64) (path string) {
	failed := make(chan remains, 1)
	r.SetHook(func(op errorfs.Op) error {
		if !storetest.IsSync(op) || !wanted(op.Path) {
			return nil
		}
		r.SetHook(nil)
		left, cache, err := disktest.FailSync(r.Disk, op.Path, rand.New(rand.NewPCG(seed, 0)))
		path = op.Path
		failed <- remains{left, cache}
		return err
	})
	work()
	left := <-failed
	r.Kill()
	r.Disk, r.Cache = left.disk, left.cache
	return path
}

func TestStartAfterAFailedSyncTrustsOnlyTheDevice(t *testing.T) {
	t.Parallel()
	isManifest := func(path string) bool { return strings.Contains(path, "MANIFEST") }
	for name, wanted := range map[string]func(string) bool{"log": storetest.IsSegment, "manifest": isManifest} {
		t.Run(name, func(t *testing.T) {
			for seed := range uint64(4) {
				r := newRig(t, store.Options{SegmentSize: 32 << 10})
				must(t, r.Wait(r.Set("early", "v")))
				must(t, r.FlushMemtable())
				must(t, r.Wait(r.Set("k", "old")))
				failed := r.failSyncIn(func() {
					must(t, r.Wait(r.Set("k", storetest.LargeValue("new", 20_000))))
					must(t, r.TrimLogs(t.Context()))
				}, wanted, seed)

				r.Open()
				if dir := filepath.Dir(failed); storetest.Files(t, r.Cache.Over(r.Disk), dir)[failed] != storetest.Files(t, r.Disk, dir)[failed] {
					t.Fatalf("the store reads %s from the cache", failed)
				}
				shown, _ := r.Read("k")
				if shown != "old" && shown != storetest.LargeValue("new", 20_000) {
					t.Fatalf("after the restart the item is %.40q", shown)
				}
				must(t, r.Wait(r.Set("later", "acknowledged")))
				must(t, disk.SyncDir(r.Disk, storetest.Dir+"/log")) // what the start has removed stays so
				r.PowerCut()
				r.Expect("early", "v")
				r.Expect("k", shown)
				r.Expect("later", "acknowledged")
			}
		})
	}
}

func TestRepairAfterAFailedSyncTrustsOnlyTheDevice(t *testing.T) {
	t.Parallel()
	for _, logDir := range []string{"", "/fast"} {
		r := newRig(t, store.Options{SegmentSize: 1 << 10, LogDir: logDir})
		must(t, r.Wait(r.Set("k", "old")))
		r.stopTimer()
		r.Set("k", storetest.LargeValue("new", 20_000))
		r.failSyncIn(func() { must(t, r.TrimLogs(t.Context())) }, func(path string) bool {
			return storetest.IsSegment(path) && storetest.CalledBy("syncLocked") // the sync of the seal
		}, 1)
		must(t, r.Disk.Remove(storetest.Dir+"/FORMAT"))
		repairOn(t, r.Cache.Over(r.Disk), false)
		r.PowerCut()
		r.Expect("k", storetest.LargeValue("new", 20_000))
	}
}
