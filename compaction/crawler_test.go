package compaction

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
)

type rig struct {
	*Crawler
	t       *testing.T
	seconds atomic.Int64
	random  *rand.ChaCha8
}

func newRig(t *testing.T, options store.Options) *rig {
	r := &rig{t: t, random: rand.NewChaCha8([32]byte{})}
	options.Memory, options.NoSync = 16<<20, true
	options.Clock = func() time.Time { return time.Unix(1_800_000_000+r.seconds.Load(), 0) }
	db, err := store.Open(t.TempDir(), options)
	r.must(err)
	t.Cleanup(func() { r.must(db.Close()) })
	r.Crawler = NewCrawler(db, nil)
	return r
}

func (r *rig) must(err error) {
	if err != nil {
		r.t.Helper()
		r.t.Fatal(err)
	}
}

func keyOf(i int) []byte { return fmt.Appendf(nil, "%05d", i*7919%100_000) }

func (r *rig) write(op store.Op, from, to, size int, expiry store.Time) {
	c := store.Change{Op: op, Value: make([]byte, size), Expiry: expiry}
	for i := from; i < to; i++ {
		c.Key = keyOf(i)
		_, _ = r.random.Read(c.Value) // it cannot fail
		_, err := r.db.Write(&c, new(store.Item))
		r.must(err)
	}
}

func (r *rig) has(i int) bool {
	_, err := r.db.Get(keyOf(i), new(store.Item))
	return err == nil
}

// poll reports whether the crawler makes a pass after resting this many times as
// long as its latest pass took.
func (r *rig) poll(rests time.Duration) bool {
	before := r.ended
	r.must(r.attend(r.t.Context(), before.Add(rests*r.worked), true))
	return r.ended != before
}

func TestCrawlerIsPacedByWhatThereIsToFind(t *testing.T) {
	r := newRig(t, store.Options{})
	expect := func(what string, soon, ever bool) {
		t.Helper()
		gotSoon := r.poll(urgentRest)
		if gotEver := gotSoon || r.poll(routineRest); gotSoon != soon || gotEver != ever {
			t.Fatalf("after %s: a pass soon %t, and at all %t", what, gotSoon, gotEver)
		}
	}
	r.write(store.OpSet, 0, 3000, 10, store.Never)
	r.write(store.OpSet, 3000, 5000, 10, r.db.Now()+60*store.Second)
	expect("the start", true, true)
	expect("nothing", false, false)
	r.write(store.OpSet, 0, 10, 10, store.Never)
	expect("a few writes", false, true)
	r.write(store.OpDelete, 0, 1000, 0, store.Never)
	expect("many deletes", true, true)
	r.seconds.Add(59)
	expect("time with nothing due", false, false)
	r.seconds.Add(10)
	expect("many expiries", true, true)
	if stats := maps.Collect(r.db.Stats(store.StatsGeneral)); stats["curr_items"] != "2000" {
		t.Errorf("%s items are left", stats["curr_items"])
	}
}

func TestEvictionOrder(t *testing.T) {
	const size, n = 10 << 10, 2900
	r := newRig(t, store.Options{MaxDisk: store.MinDisk + 4<<20, Evict: true, HotMemory: 1 << 20})
	r.write(store.OpSet, 0, n-300, size, store.Never)
	r.write(store.OpSet, n-300, n, size, r.db.Now()+1)
	r.seconds.Add(1)

	// What is left once the expired items have gone is over the target, but not by much.
	for i := range 10 {
		r.has(i)
	}
	r.must(r.evict(t.Context()))
	oldest := 10
	for !r.has(oldest) {
		oldest++
	}
	for i := range n - 300 {
		if r.has(i) != (i < 10 || i >= oldest) {
			t.Fatalf("item %d is out of order: the oldest unread one left is %d", i, oldest)
		}
	}
	stats := maps.Collect(r.db.Stats(store.StatsGeneral))
	if oldest == 10 || oldest > 1000 || stats["evictions"] != fmt.Sprint(oldest-10) || stats["crawler_reclaimed"] != "300" {
		t.Errorf("items up to %d are gone, with %s evicted and %s expired", oldest, stats["evictions"], stats["crawler_reclaimed"])
	}
}

func TestNothingLiveIsEvictedForRoomThatDeadDataHolds(t *testing.T) {
	r := newRig(t, store.Options{MaxDisk: store.MinDisk, Evict: true})
	r.write(store.OpSet, 0, 2000, 10<<10, store.Never)
	r.write(store.OpDelete, 0, 500, 0, store.Never)
	r.must(r.evict(t.Context()))
	if stats := maps.Collect(r.db.Stats(store.StatsGeneral)); stats["evictions"] != "0" || stats["curr_items"] != "1500" {
		t.Errorf("%s evicted, %s left", stats["evictions"], stats["curr_items"])
	}
}
