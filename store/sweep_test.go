package store_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
)

func (r *rig) sweep(evict func(store.Candidate) bool) (total store.Piece) {
	r.t.Helper()
	s := r.NewSweep()
	s.Evict = evict
	for total.More = true; total.More; {
		piece, err := s.Next()
		must(r.t, err)
		total.Live, total.Dead, total.More = total.Live+piece.Live, total.Dead+piece.Dead, piece.More
	}
	return total
}

func TestSweepSparesWhatChangedAfterItLooked(t *testing.T) {
	r := newRig(t, store.Options{})
	for _, key := range []string{"expired", "rewritten", "stepped"} {
		r.write(store.Change{Op: store.OpSet, Key: []byte(key), Expiry: r.Now() + 1})
	}
	r.set("touched", "v")
	r.set("z", "v")
	r.advance(time.Second)
	// The sweep has condemned all the others by the time that it asks about z.
	r.sweep(func(c store.Candidate) bool {
		if c.CAS == 5 {
			r.set("rewritten", "v")
			r.write(store.Change{Op: store.OpTouch, Key: []byte("touched"), Expiry: r.Now() + store.Second})
			_, err := r.Step(func(s store.Step) error { return s.Put([]byte("stepped"), &store.Item{Value: []byte("v")}) })
			must(t, err)
		}
		return c.CAS == 4
	})
	for _, key := range []string{"rewritten", "stepped", "touched"} {
		r.expect(key, "v")
	}
	r.sweep(nil) // in case a shared stripe spared it
	r.expectStats(store.StatsGeneral, map[string]string{"crawler_reclaimed": "1", "evictions": "0"})
	r.advance(-time.Second)
	r.expect("expired", missing) // it is gone, not merely hidden
}

func TestSweepMeasuresWhatCompactionFrees(t *testing.T) {
	r := newRig(t, store.Options{Memory: 64 << 20})
	for i := range 5000 {
		r.set(fmt.Sprint(i), strings.Repeat("v", 100))
	}
	must(t, r.FlushMemtable())
	whole := r.sweep(nil)
	for i := range 2500 {
		r.write(store.Change{Op: store.OpDelete, Key: fmt.Append(nil, i)})
	}
	if b := r.Backlog(); b.Items != 5000 || b.Removed != 2500 {
		t.Errorf("the backlog is %+v", b)
	}
	half := r.sweep(nil)
	must(t, r.Compact(t.Context(), store.Span{}))
	if after := r.sweep(nil); whole.Dead != 0 || half.Dead < whole.Live*45/100 || after.Dead != 0 || after.Live != half.Live {
		t.Errorf("swept %+v, then %+v after deletes, then %+v after a compaction", whole, half, after)
	}
}

func TestWritesAreRefusedBeforeTheDiskIsFull(t *testing.T) {
	r := newRig(t, store.Options{})
	r.set("a", "1")
	r.set("b", "1")
	setFree := func(free uint64) {
		r.disk.TestingSetDiskUsage(vfs.DiskUsage{AvailBytes: free, TotalBytes: 1 << 40})
		r.Usage()
	}
	setFree(1 << 20)
	_, writeErr := r.Write(&store.Change{Op: store.OpIncr, Key: []byte("a")}, new(store.Item))
	_, stepErr := r.Step(func(s store.Step) error { return s.Put([]byte("a"), new(store.Item)) })
	for _, err := range []error{writeErr, stepErr} {
		if err == nil || !strings.Contains(err.Error(), "the disk is full") {
			t.Errorf("got %v", err)
		}
	}
	r.restart()
	r.expect("a", "1")
	r.write(store.Change{Op: store.OpDelete, Key: []byte("a")})
	_, err := r.Step(func(s store.Step) error { return s.Delete([]byte("b")) })
	must(t, err)
	setFree(1 << 30)
	r.set("c", "1")
}

func TestWriteThatMeetsAFullDiskWaitsForRoom(t *testing.T) {
	r := newRig(t, store.Options{})
	must(t, r.Wait(r.set("first", "v")))
	var refusals atomic.Int32
	r.setHook(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileWriteAt && refusals.Add(1) <= 3 {
			return syscall.ENOSPC
		}
		return nil
	})
	must(t, r.Wait(r.set("k", "v")))
	r.powerCut()
	r.expect("k", "v")
}

func TestLogThatFailsDuringRotation(t *testing.T) {
	for _, kind := range []errorfs.OpKind{errorfs.OpCreate, errorfs.OpFileWriteAt, errorfs.OpFileSyncData} {
		r := newRig(t, store.Options{SegmentSize: 1 << 10})
		r.StopTimer()
		good := strings.Repeat("v", 1<<10)
		must(t, r.Wait(r.set("good", good)))
		r.setHook(func(op errorfs.Op) error {
			if op.Kind == kind && isSegment(op.Path) {
				return syscall.EFBIG
			}
			return nil
		})
		c := r.set("bad", "v")
		for _, err := range []error{r.FlushMemtable(), r.Wait(c)} {
			if err == nil || !strings.Contains(err.Error(), syscall.EFBIG.Error()) {
				t.Errorf("got %v", err)
			}
		}
		r.powerCut()
		r.expect("good", good)
	}
}
