package vlog

import (
	"errors"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store/internal/wal"
)

func TestFlushFirstSyncsTheLog(t *testing.T) {
	r := newRig(t)
	r.put("a", large("a"))
	must(t, r.config.DB.Flush()) // as Pebble does when a memtable is full
	r.powerCut()
	r.expect("a", large("a"))
}

// A replay may flush, and clients are shown what it finds.
func TestStartSyncsWhatAKillLeft(t *testing.T) {
	r := newRig(t)
	r.put("a", large("a"))
	r.kill()
	var atReplay *vfs.MemFS
	r.watch(func(op errorfs.Op) {
		if op.Kind == errorfs.OpFileReadAt && op.Path == "/data/log/000001" && atReplay == nil { // Pebble does other operations meanwhile
			atReplay = r.disk.CrashClone(vfs.CrashCloneCfg{})
		}
	})
	r.open()
	r.kill()
	r.disk = atReplay
	r.open()
	r.expect("a", large("a"))
}

func TestMissingSegmentOfValuesRefusesTheStart(t *testing.T) {
	r := newRig(t)
	r.put("a", large("a"))
	r.seal()
	must(t, r.disk.Remove("/data/log/000001"))
	if _, err := Open(r.config); !wal.IsMissing(err) || !strings.Contains(err.Error(), "/data/log/000001") {
		t.Errorf("got %v", err)
	}
}

func TestOnlyLargeValuesStayInTheLog(t *testing.T) {
	r := newRig(t)
	for size, want := range map[int]bool{0: false, 511: false, 512: true} {
		r.put("a", strings.Repeat("v", size))
		if it, _ := r.item("a"); it.InLog() != want || it.Size() != size {
			t.Errorf("a value of %d bytes is indexed as %+v", size, it)
		}
	}
}

func TestReplayMayBeginAtABarrierButNotReachOne(t *testing.T) {
	r := newRig(t)
	r.put("a", large("a"))
	must(t, r.Flush(t.Context()))
	earlier := r.disk.CrashClone(vfs.CrashCloneCfg{})
	must(t, r.Barrier(t.Context()))
	r.put("b", "v")
	must(t, r.Sync())
	r.powerCut()
	r.expect("b", "v")

	// The index is as if its manifest had lost the flush before the barrier.
	_, err := vfs.Clone(r.disk, earlier, "/data/log", "/data/log")
	must(t, err)
	db, err := pebble.Open("/data/pebble", &pebble.Options{FS: earlier, ReadOnly: true})
	must(t, err)
	if err := Check(db, wal.Config{FS: earlier, Dir: "/data/log"}); !errors.Is(err, ErrBehindBarrier) {
		t.Errorf("got %v", err)
	}
	must(t, db.Close())
}
