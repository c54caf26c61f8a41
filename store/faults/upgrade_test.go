package faults_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

const format1 = "../testdata/formats/1"

// cutUpgrade is the part of TestPowerCuts that opens a directory of format 1, whose
// latest writes are only in Pebble's own log. It cuts the power during two starts.
func cutUpgrade(t *testing.T, random *rand.Rand, met *cutTally) {
	b := newBreaker(t, random, met, store.Options{SegmentSize: 1 << 10})
	must(t, disk.MakeDir(b.Disk, storetest.Dir))
	_, err := vfs.Clone(vfs.Default, b.Disk, format1, storetest.Dir, vfs.CloneSync)
	must(t, err)
	for range 2 {
		b.arm([]activity{anything, upgrading}[random.IntN(2)], func() {})
		b.Open()
		b.disarm()
		left := b.takeCut()
		if left == nil {
			left = &remains{disk: b.Disk.CrashClone(vfs.CrashCloneCfg{})}
		}
		b.abandonFor(left)
		b.chooseLogDir()
	}
	b.Open()
	b.expectFormat1()

	// Pebble's old log deletes this key, and must never be replayed again.
	value := storetest.LargeValue("new", 600)
	must(t, b.Wait(b.Set("deleted", value)))
	if random.IntN(2) == 0 {
		must(t, b.FlushMemtable())
	}
	b.PowerCut()
	b.Expect("deleted", value)
	b.Expect("n1499", "5")
}

// expectFormat1 compares the store with the fixture as it opens with no cut, which
// TestEveryFormatOpensWhole checks. It finishes the fixture's range change.
func (r *rig) expectFormat1() {
	uncut := storetest.NewClosedRig(r.T, store.Options{})
	must(r.T, disk.MakeDir(uncut.Disk, storetest.Dir))
	_, err := vfs.Clone(vfs.Default, uncut.Disk, format1, storetest.Dir)
	must(r.T, err)
	uncut.Open()
	want := listItems(uncut)
	must(r.T, uncut.Close())
	if got := listItems(r.Rig); !maps.Equal(got, want) {
		r.T.Errorf("the upgrade has left %d items of %d, or has changed one", len(got), len(want))
	}

	if n, err := rangeops.Resume(r.DB); n != 1 || err != nil {
		r.T.Fatalf("resumed %d range changes: %v", n, err)
	}
	items := listItems(r.Rig)
	for i := range 1500 {
		if key := fmt.Sprintf("n%04d", i); items[key].value != "5" {
			r.T.Fatalf("%s holds %+v", key, items[key])
		}
	}
	if it, _ := r.Apply(store.Change{Op: store.OpSet, Key: []byte("new")}); it.CAS <= 1<<20 {
		r.T.Errorf("CAS %d may have been issued before", it.CAS)
	}
}

type listedItem struct {
	value           string
	flags           uint32
	cas             uint64
	expiry, written store.Time
}

func listItems(r *storetest.Rig) map[string]listedItem {
	items := map[string]listedItem{}
	must(r.T, rangeops.Get(r.DB, rangeops.Query{}, func(key []byte, it *store.Item) bool {
		items[string(key)] = listedItem{string(it.Value), it.Flags, it.CAS, it.Expiry, it.Written}
		return true
	}))
	return items
}
