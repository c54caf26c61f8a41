package store_test

import (
	"context"
	"flag"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

var tortureDead = flag.Bool("torture.dead", false, "also run the test of a step among many dead items")

// stepWatcher knows when a step's function is running, and so holds the writers off.
type stepWatcher struct {
	*store.DB
	inside      atomic.Bool
	steps, runs atomic.Int32
}

func (w *stepWatcher) Step(fn func(store.Step) error) (store.Commit, error) {
	w.steps.Add(1)
	return w.DB.Step(func(s store.Step) error {
		w.runs.Add(1)
		w.inside.Store(true)
		defer w.inside.Store(false)
		return fn(s)
	})
}

func TestStepAmongDeadItemsIsAtomicAndLetsWritersGoOn(t *testing.T) {
	if !*tortureDead {
		t.Skip("make torture runs it")
	}
	t.Parallel()
	const dead = 50_000
	key := func(i int) []byte { return fmt.Appendf(nil, "k%05d", i) }
	for _, how := range []string{"expired", "deleted"} {
		r := newRig(t, store.Options{Memory: 128 << 20})
		r.Set("a", "1")
		r.Set("z", "1")
		_, err := r.Step(func(s store.Step) (err error) {
			for i := 0; i < dead && err == nil; i++ {
				if how == "deleted" {
					err = s.Delete(key(i))
				} else {
					err = s.Put(key(i), &store.Item{Value: []byte("1"), Expiry: r.Now() + 1})
				}
			}
			return err
		})
		must(t, err)

		w := &stepWatcher{DB: r.DB}
		var readsInside, readsOutside atomic.Int32
		applied, done := context.WithCancel(t.Context())
		r.SetHook(func(op errorfs.Op) error {
			switch {
			case !disk.IsTable(op.Path) || op.Kind != errorfs.OpFileReadAt:
			case storetest.CalledBy("runCompaction"): // which would drop the tombstones
				<-applied.Done()
			case !storetest.CalledBy("rangeops.Apply"):
			case w.inside.Load():
				readsInside.Add(1)
			case w.runs.Load() == 1 && readsOutside.Add(1) == 10: // in the listing of live keys, which has passed this key
				r.Set(string(key(5)), "10")
			}
			return nil
		})
		must(t, r.FlushMemtable())
		r.Advance(time.Second)
		result, err := rangeops.Apply(w, rangeops.Request{Limit: 3, Change: store.Change{Op: store.OpIncr, Delta: 1}}, nil)
		done()
		must(t, err)
		r.SetHook(nil)
		if result.Changed != 3 || w.steps.Load() != 1 || readsInside.Load() > readsOutside.Load() {
			t.Errorf("%s: %d items changed in %d steps, with %d reads inside and %d outside", how, result.Changed, w.steps.Load(), readsInside.Load(), readsOutside.Load())
		}
		r.Expect("a", "2")
		r.Expect(string(key(5)), "11")
		r.Expect("z", "2")

		// More live items than a list of them keeps.
		if how == "expired" {
			for i := range 4500 {
				r.Set(fmt.Sprint("l", i), "1")
			}
			result, err = rangeops.Apply(r.DB, rangeops.Request{Change: store.Change{Op: store.OpAppend, Value: []byte("!")}}, func(key []byte, _ *store.Item) bool {
				value, _ := r.Read(string(key))
				return strings.Count(value, "!") == 1
			})
			must(t, err)
			if result.Changed != 4503 {
				t.Errorf("%d items changed", result.Changed)
			}
			r.Expect("z", "2!")
		}
	}
}
