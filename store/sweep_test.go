package store_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func TestSweepSparesWhatChangedAfterItLooked(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	for _, key := range []string{"expired", "rewritten", "stepped"} {
		r.Apply(store.Change{Op: store.OpSet, Key: []byte(key), Expiry: r.Now() + 1})
	}
	r.Set("touched", "v")
	r.Set("z", "v")
	r.Advance(time.Second)
	// The sweep has condemned all the others by the time that it asks about z.
	r.sweep(func(c store.Candidate) bool {
		if c.CAS == 5 {
			r.Set("rewritten", "v")
			r.Apply(store.Change{Op: store.OpTouch, Key: []byte("touched"), Expiry: r.Now() + store.Second})
			_, err := r.Step(func(s store.Step) error { return s.Put([]byte("stepped"), &store.Item{Value: []byte("v")}) })
			must(t, err)
		}
		return c.CAS == 4
	})
	for _, key := range []string{"rewritten", "stepped", "touched"} {
		r.Expect(key, "v")
	}
	r.sweep(nil) // in case a shared stripe spared it
	r.expectStats(store.StatsGeneral, map[string]string{"crawler_reclaimed": "1", "evictions": "0"})
	r.Advance(-time.Second)
	r.Expect("expired", storetest.Missing) // it is gone, not merely hidden
}

func TestSweepMeasuresWhatCompactionFrees(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{Memory: 64 << 20})
	for i := range 5000 {
		r.Set(fmt.Sprint(i), strings.Repeat("v", 100))
	}
	must(t, r.FlushMemtable())
	whole := r.sweep(nil)
	for i := range 2500 {
		r.Apply(store.Change{Op: store.OpDelete, Key: fmt.Append(nil, i)})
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
