package store_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
)

func TestSmallStoreIsCountedExactly(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	counted := func(items, bytes string) {
		t.Helper()
		r.awaitCount()
		r.expectStats(store.StatsGeneral, map[string]string{"curr_items": items, "bytes": bytes, "count_exact": "1", "count_age": "0"})
	}
	counted("0", "0")
	r.Set("a", "first")
	r.Set("a", "12")
	r.Apply(store.Change{Op: store.OpSet, Key: []byte("b"), Value: make([]byte, 32), Expiry: r.Now() + 5*store.Second})
	counted("2", "36")
	r.expectStats(store.StatsSizes, map[string]string{"32": "1", "64": "1"})
	r.Advance(5 * time.Second)
	counted("1", "3")
	r.expectStats(store.StatsItems, map[string]string{"number": "1", "age": "5"})
	r.flushIn(time.Second)
	r.Advance(time.Second)
	counted("0", "0")
}

func TestLargeStoreIsCountedBySweeps(t *testing.T) {
	t.Parallel()
	r := newRigInDir(t, t.TempDir(), store.Options{})
	value := strings.Repeat("v", 1<<20)
	for i := range 40 {
		r.Set(fmt.Sprint(i), value)
	}
	r.expectStats(store.StatsGeneral, map[string]string{"count_exact": "0"})
	sweep := func() {
		t.Helper()
		if !r.Backlog().Any {
			t.Fatal("no sweep is due after a change")
		}
		r.sweep(nil)
		if r.Backlog().Any {
			t.Fatal("a sweep is due although nothing has changed")
		}
	}
	sweep()
	r.expectStats(store.StatsGeneral, map[string]string{"curr_items": "40", "count_exact": "1"})

	r.Advance(7 * time.Second)
	r.Set("one more", "v")
	r.expectStats(store.StatsGeneral, map[string]string{"curr_items": "40", "count_exact": "0", "count_age": "7"})
	sweep()
	r.expectStats(store.StatsGeneral, map[string]string{"curr_items": "41", "count_exact": "1", "count_age": "0"})
}
