package store_test

import (
	"math/rand/v2"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// cutUpgrade is the part of TestPowerCuts that opens a directory of format 1, whose
// latest writes are only in Pebble's own log. It cuts the power during two starts.
func cutUpgrade(t *testing.T, random *rand.Rand, met *cutTally) {
	b := newBreaker(t, random, met, store.Options{SegmentSize: 1 << 10})
	must(t, disk.MakeDir(b.disk, rigDir))
	_, err := vfs.Clone(vfs.Default, b.disk, "testdata/formats/1", rigDir, vfs.CloneSync)
	must(t, err)
	for range 2 {
		b.arm([]activity{anything, upgrading}[random.IntN(2)], func() {})
		b.open()
		b.disarm()
		left := b.takeCut()
		if left == nil {
			left = &remains{disk: b.disk.CrashClone(vfs.CrashCloneCfg{})}
		}
		b.abandonFor(left)
		b.chooseLogDir()
	}
	b.open()
	b.expectFixture()

	// Pebble's old log deletes this key, and must never be replayed again.
	value := largeValue("new", 600)
	must(t, b.Wait(b.set("deleted", value)))
	if random.IntN(2) == 0 {
		must(t, b.FlushMemtable())
	}
	b.powerCut()
	b.expect("deleted", value)
	b.expect("n1499", "5")
}
