package store_test

import (
	"fmt"
	"maps"
	"runtime"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func (r *rig) collectAll(evict func(store.Candidate) bool) {
	r.T.Helper()
	for _, s := range r.Segments() {
		must(r.T, r.Collect(r.T.Context(), s.Number, evict))
	}
}

// newLargeRig holds the keys k0 and so on, each with its storetest.LargeValue, durably and not in the hot tier.
func newLargeRig(t *testing.T, keys int) *rig {
	r := newRig(t, store.Options{HotMemory: 512, SegmentSize: 2 << 10})
	for i := range keys {
		key := fmt.Sprint("k", i)
		must(t, r.Wait(r.Set(key, storetest.LargeValue(key, 800))))
	}
	return r
}

func (r *rig) segmentFiles() int {
	names, err := r.Disk.List(storetest.Dir + "/log")
	must(r.T, err)
	return len(names)
}

func TestCollectionKeepsAllThatAClientCanSee(t *testing.T) {
	t.Parallel()
	r := newLargeRig(t, 9)
	r.Apply(store.Change{Op: store.OpSet, Key: []byte("k1"), Value: []byte(storetest.LargeValue("new", 512)), Flags: 7})
	r.Apply(store.Change{Op: store.OpInvalidate, Key: []byte("k2")})
	r.Apply(store.Change{Op: store.OpTouch, Key: []byte("k3"), Expiry: r.Now() + 60*store.Second, SkipValue: true})
	describe := func() (all string) {
		for i := range 9 {
			var it store.Item
			_, err := r.Peek(fmt.Append(nil, "k", i), &it)
			must(t, err)
			all += fmt.Sprintln(it)
		}
		return all
	}
	want, old := describe(), r.Segments()
	r.Advance(time.Second)
	r.collectAll(nil)
	if first := r.Segments()[0]; first.Number <= old[len(old)-1].Number || describe() != want {
		t.Fatalf("segment %d is left of %v, or an item has changed", first.Number, old)
	}
	r.PowerCut()
	if describe() != want {
		t.Error("an item has changed in the power cut")
	}
}

func TestCollectionYieldsToWritesThatItMeets(t *testing.T) {
	t.Parallel()
	r := newLargeRig(t, 3)
	later := r.Now() + 60*store.Second
	// The collection has chosen to move the others by the time that it asks about the last.
	r.collectAll(func(c store.Candidate) bool {
		if c.CAS == 3 {
			r.Set("k0", "new")
			r.Apply(store.Change{Op: store.OpDelete, Key: []byte("k1")})
			_, c := r.Apply(store.Change{Op: store.OpTouch, Key: []byte("k2"), Expiry: later, SkipValue: true})
			must(t, r.Wait(c))
		}
		return false
	})
	r.PowerCut()
	r.Expect("k0", "new")
	r.Expect("k1", storetest.Missing)
	r.Expect("k2", storetest.LargeValue("k2", 800))
	r.Advance(time.Minute)
	r.Expect("k2", storetest.Missing)
}

func TestTouchThatWaitsInTheOpenBatchFollowsAMove(t *testing.T) {
	t.Parallel()
	r := newLargeRig(t, 1)
	r.StopTimer()
	_, c := r.Apply(store.Change{Op: store.OpTouch, Key: []byte("k0"), Expiry: r.Now() + store.Second, SkipValue: true})
	r.collectAll(nil)
	must(t, r.Wait(c))
	r.PowerCut()
	r.Expect("k0", storetest.LargeValue("k0", 800))
	r.Advance(time.Second)
	r.Expect("k0", storetest.Missing)
}

func TestSnapshotKeepsItsValuesAcrossCollection(t *testing.T) {
	t.Parallel()
	const keys = 12
	r := newLargeRig(t, keys)
	snapshot, _, err := r.Snapshot()
	must(t, err)
	for i := range keys / 2 {
		must(t, r.Wait(r.Set(fmt.Sprint("k", 2*i), storetest.LargeValue("new", 900))))
	}
	r.collectAll(nil)
	must(t, r.TrimLogs(t.Context()))
	seen := 0
	must(t, snapshot.Scan(store.Span{}, func(key []byte, it *store.Item) bool {
		if string(it.Value) == storetest.LargeValue(string(key), 800) {
			seen++
		}
		return true
	}))
	held := r.segmentFiles()
	must(t, snapshot.Close())
	must(t, r.TrimLogs(t.Context()))
	if seen != keys || r.segmentFiles() >= held {
		t.Errorf("the snapshot kept %d values of %d, and closing it left %d files of %d", seen, keys, r.segmentFiles(), held)
	}
}

func TestStepKeepsItsValuesAcrossCollection(t *testing.T) {
	t.Parallel()
	r := newLargeRig(t, 9)
	seen := 0
	_, err := r.Step(func(s store.Step) error {
		return s.Scan(store.Span{}, func(key []byte, it *store.Item) bool {
			seen++
			if seen == 1 {
				r.collectAll(nil) // it removes no item, so it needs no turn among the writers
			}
			return string(it.Value) == storetest.LargeValue(string(key), 800)
		})
	})
	if err != nil || seen != 9 {
		t.Errorf("saw %d items: %v", seen, err)
	}
}

// A cold read holds no segment between finding a place and reading there.
// It is not parallel, since its readers spin for as long as it lasts.
func TestColdReadsFollowValuesThatMove(t *testing.T) {
	r := newLargeRig(t, 4)
	// This makes the time between the two long for all readers but one.
	r.SetHook(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpOpen && storetest.IsSegment(op.Path) {
			time.Sleep(100 * time.Microsecond)
		}
		return nil
	})
	var readers sync.WaitGroup
	done := make(chan struct{})
	for i := range 4 {
		readers.Go(func() {
			for key := fmt.Sprint("k", i); ; {
				if got, _ := r.Read(key); got != storetest.LargeValue(key, 800) {
					t.Errorf("%s holds %.100q", key, got)
					return
				}
				select {
				case <-done:
					return
				default:
					runtime.Gosched()
				}
			}
		})
	}
	defer readers.Wait()
	defer close(done)
	for range 10 {
		r.collectAll(nil)
	}
	if moved := maps.Collect(r.Stats(store.StatsGeneral))["log_moved_bytes"]; moved == "0" || moved == "" {
		t.Errorf("log_moved_bytes is %q", moved)
	}
}
