package store_test

import (
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func TestWaitMakesAWriteSurviveAPowerCut(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.StopTimer()
	must(t, r.Wait(r.Set("waited", "1")))
	r.Set("not waited", "1")
	r.PowerCut()
	r.Expect("waited", "1")
	r.Expect("not waited", storetest.Missing)
}

// Whatever a request is shown must survive once it has waited for the commit
// that it was given, although the writer never waited.
func TestReadersAreGivenTheCommitOfWhatTheySaw(t *testing.T) {
	t.Parallel()
	large := strings.Repeat("v", 4<<10) // too large for the hot tier
	remove := func(r *rig) { r.Apply(store.Change{Op: store.OpDelete, Key: []byte("k")}) }
	writers := map[string]struct {
		write func(*rig)
		want  string
	}{
		"hot set":  {func(r *rig) { r.Set("k", "new") }, "new"},
		"cold set": {func(r *rig) { r.Set("k", large) }, large},
		"delete":   {remove, storetest.Missing},
		"evicted delete": {func(r *rig) {
			remove(r)
			for i := range 100 {
				r.Set(fmt.Sprint("other", i), "v")
			}
		}, storetest.Missing},
		"flush": {func(r *rig) { _, err := r.Flush(0); must(t, err) }, storetest.Missing},
		"step": {func(r *rig) {
			_, err := r.Step(func(s store.Step) error { return s.Put([]byte("k"), &store.Item{Value: []byte("new")}) })
			must(t, err)
		}, "new"},
	}
	readers := map[string]func(*rig) store.Commit{
		"get":        func(r *rig) store.Commit { _, c := r.Read("k"); return c },
		"second get": func(r *rig) store.Commit { r.Read("k"); _, c := r.Read("k"); return c },
		"refused write": func(r *rig) store.Commit {
			c, _ := r.Write(&store.Change{Op: store.OpCAS, Key: []byte("k")}, new(store.Item))
			return c
		},
		"snapshot": func(r *rig) store.Commit {
			s, c, err := r.Snapshot()
			must(t, err)
			must(t, s.Close())
			return c
		},
		"empty step": func(r *rig) store.Commit {
			c, err := r.Step(func(store.Step) error { return nil })
			must(t, err)
			return c
		},
	}
	for writerName, writer := range writers {
		for readerName, read := range readers {
			t.Run(writerName+", "+readerName, func(t *testing.T) {
				r := newRig(t, store.Options{HotMemory: 1 << 10})
				r.StopTimer()
				must(t, r.Wait(r.Set("k", "old")))
				writer.write(r)
				must(t, r.Wait(read(r)))
				r.PowerCut()
				r.Expect("k", writer.want)
			})
		}
	}
}

func TestWritersShareAnFsync(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.StopTimer()
	must(t, r.Wait(r.Set("first", "reserves CAS values")))

	var syncs atomic.Int32
	entered, release := make(chan struct{}), make(chan struct{})
	r.SetHook(func(op errorfs.Op) error {
		if storetest.IsLogSync(op) && syncs.Add(1) == 1 {
			close(entered)
			<-release
		}
		return nil
	})
	var waiters sync.WaitGroup
	for i := range 50 {
		c := r.Set(fmt.Sprint(i), "v")
		waiters.Go(func() {
			if err := r.Wait(c); err != nil {
				t.Error(err)
			}
		})
		<-entered // the others write while the first one's fsync is under way
	}
	close(release)
	waiters.Wait()
	if n := syncs.Load(); n != 2 {
		t.Errorf("50 writers took %d fsyncs, want 2", n)
	}
}

func TestWriteThatNobodyWaitsForIsSynced(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{NoSync: true})
	r.Set("first", "reserves CAS values")
	synced := make(chan struct{})
	signal := sync.OnceFunc(func() { close(synced) })
	r.SetHook(func(op errorfs.Op) error {
		if storetest.IsLogSync(op) {
			signal()
		}
		return nil
	})
	r.Set("k", "v")
	<-synced // the test times out otherwise
}

func TestNoSyncWaitsOnlyOnceTheDiskIsBehind(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{NoSync: true})
	r.StopTimer()
	r.Set("old", "v")
	r.AgeExposure()
	must(t, r.Wait(r.Set("new", "v")))
	r.PowerCut()
	r.Expect("old", "v")
	r.Expect("new", "v")

	// A stall of the test between a write and its wait also counts as being
	// behind, so one write that is lost is proof enough.
	for i := range 100 {
		r.StopTimer()
		must(t, r.Wait(r.Set(fmt.Sprint(i), "v")))
		r.PowerCut()
		if got, _ := r.Read(fmt.Sprint(i)); got == storetest.Missing {
			return
		}
	}
	t.Error("under NoSync, Wait synced every time")
}

func TestOpenBatchIsBounded(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{NoSync: true})
	r.StopTimer()
	value := strings.Repeat("v", 1000)
	var writers sync.WaitGroup
	for w := range 20 {
		writers.Go(func() {
			for i := range 100 {
				_, err := r.Write(&store.Change{Op: store.OpSet, Key: fmt.Append(nil, w, i), Value: []byte(value)}, new(store.Item))
				if size, limit := r.OpenBatchSize(); err != nil || size > limit+len(value)+100 {
					t.Errorf("the open batch has %d bytes, and its limit is %d (%v)", size, limit, err)
				}
			}
		})
	}
	writers.Wait()
}

func TestFailedCommitIsNeverAcknowledged(t *testing.T) {
	t.Parallel()
	for _, noSync := range []bool{false, true} {
		r := newRig(t, store.Options{NoSync: noSync})
		good := r.Set("good", "v")
		r.AgeExposure()
		must(t, r.Wait(good))
		r.SetHook(func(op errorfs.Op) error {
			if storetest.IsLogSync(op) {
				return syscall.EIO
			}
			return nil
		})
		bad := r.Set("bad", "v")
		<-r.Failed()

		_, seen := r.Read("bad")
		_, writeErr := r.Write(&store.Change{Op: store.OpSet, Key: []byte("later")}, new(store.Item))
		for _, err := range []error{r.Wait(bad), r.Wait(seen), writeErr, r.Close()} {
			if err == nil || !strings.Contains(err.Error(), syscall.EIO.Error()) {
				t.Errorf("got %v, want an error that names the cause", err)
			}
		}
		must(t, r.Wait(good))
		r.PowerCut()
		r.Expect("good", "v")
	}
}

func TestWaitRefusesAnUnknownCommit(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	if r.Wait(r.Set("k", "v")+1000) == nil {
		t.Error("Wait accepted a commit that was never issued")
	}
}

func TestCASNeverRepeats(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{NoSync: true})
	var last uint64
	for round := range 6 {
		r.StopTimer()
		for range 3 {
			it, _ := r.Apply(store.Change{Op: store.OpSet, Key: []byte("k")})
			if it.CAS <= last {
				t.Fatalf("CAS %d follows %d", it.CAS, last)
			}
			last = it.CAS
		}
		if round%2 == 0 {
			r.PowerCut() // loses the writes, whose CAS values were seen
			continue
		}
		_, err := r.Flush(0)
		must(t, err)
		r.Restart()
	}
}
