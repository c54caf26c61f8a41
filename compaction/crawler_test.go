package compaction

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
)

var tortureEviction = flag.Bool("torture.eviction", false, "also run the tests that fill a cache with small items")

// skipUnlessTorture is for a test that takes a minute with the race detector.
func skipUnlessTorture(t *testing.T) {
	if !*tortureEviction {
		t.Skip("make torture runs it")
	}
	t.Parallel()
}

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
	r.must(r.passIfDue(r.t.Context(), before.Add(rests*r.worked), true))
	return r.ended != before
}

func TestCrawlerIsPacedByWhatThereIsToFind(t *testing.T) {
	t.Parallel()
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
	if n := r.items(); n != 2000 {
		t.Errorf("%d items are left", n)
	}
}

// makeRoom evicts for as long as the store is crowded.
func (r *rig) makeRoom() {
	for more := true; more; {
		var err error
		more, err = r.evict(r.t.Context())
		r.must(err)
	}
}

func (r *rig) stat(name string) int {
	n, err := strconv.Atoi(maps.Collect(r.db.Stats(store.StatsGeneral))[name])
	r.must(err)
	return n
}

// items waits for an exact count, which the statistics wait for only briefly.
func (r *rig) items() int {
	for deadline := time.Now().Add(time.Minute); r.stat("count_exact") == 0; {
		if time.Now().After(deadline) {
			r.t.Fatal("the items were never counted")
		}
	}
	return r.stat("curr_items")
}

func TestEvictionOrder(t *testing.T) {
	t.Parallel()
	const size, n = 10 << 10, 3900
	r := newRig(t, store.Options{MaxDisk: store.MinDisk + 4<<20, Evict: true, HotMemory: 1 << 20})
	r.write(store.OpSet, 0, 200, size, store.Never)
	r.write(store.OpSet, n, n+100, size, r.db.Now()+1)
	r.seconds.Add(1)
	for i := range 10 {
		r.has(i)
	}
	for i := 200; i < n; i += 10 {
		r.write(store.OpSet, i, i+10, size, store.Never)
		r.makeRoom()
	}
	oldest := 10
	for !r.has(oldest) {
		oldest++
	}
	for i := range n {
		if r.has(i) != (i < 10 || i >= oldest) {
			t.Fatalf("item %d is out of order: the oldest unread one left is %d", i, oldest)
		}
	}
	if oldest == 10 || oldest > 1000 || r.stat("evictions") != oldest-10 || r.stat("crawler_reclaimed") != 100 {
		t.Errorf("items up to %d are gone, with %d evicted and %d expired", oldest, r.stat("evictions"), r.stat("crawler_reclaimed"))
	}
}

func TestSmallAndLargeItemsGoByOneAge(t *testing.T) {
	skipUnlessTorture(t)
	const rounds, smallPerRound = 240, 256
	r := newRig(t, store.Options{MaxDisk: store.MinDisk, Evict: true, HotMemory: 1 << 20})
	for round := range rounds {
		first := round * (smallPerRound + 1)
		r.write(store.OpSet, first, first+1, 100<<10, store.Never)
		r.write(store.OpSet, first+1, first+1+smallPerRound, 500, store.Never)
		if !r.has(0) || !r.has(1) {
			t.Fatal("an item that is in constant use has gone")
		}
		if r.db.Backlog().Logged > store.MinDisk/growthsPerCap {
			r.must(r.passIfDue(t.Context(), time.Now(), false))
		}
		r.makeRoom()
	}
	// The cap holds about half of the rounds.
	for round := 1; round < rounds; round++ {
		first := round * (smallPerRound + 1)
		for _, i := range []int{first, first + 1, first + smallPerRound} {
			if has := r.has(i); has && round < rounds/10 || !has && round > rounds*3/4 {
				t.Fatalf("item %d of round %d is there: %t", i-first, round, has)
			}
		}
	}
}

func TestSmallItemsThatWereReadOnceDoNotStayForEver(t *testing.T) {
	skipUnlessTorture(t)
	const small = 4000 // which is more than 1/smallShare of the cap
	r := newRig(t, store.Options{MaxDisk: store.MinDisk, Evict: true})
	r.write(store.OpSet, 0, small, 450, store.Never)
	for i := range small {
		r.has(i)
	}
	for i := small; i < small+400; i++ {
		r.write(store.OpSet, i, i+1, 256<<10, store.Never)
		r.has(0)
		r.makeRoom()
	}
	left := 0
	for i := range small {
		if r.has(i) {
			left++
		}
	}
	if !r.has(0) || left > small*6/10 {
		t.Errorf("%d small items are left, and the one in constant use is there: %t", left, r.has(0))
	}
}

func TestHandEvictsNoMoreUntilItsSliceIsCompacted(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{MaxDisk: store.MinDisk, Evict: true})
	r.write(store.OpSet, 0, 1000, 450, store.Never)
	snapshot, _, err := r.db.Snapshot()
	r.must(err)
	var h hand
	for _, cutoff := range []uint64{100, 900} {
		ctx, cancel := context.WithCancel(t.Context())
		go func() {
			defer cancel()
			for err := error(nil); err == nil; time.Sleep(time.Millisecond) {
				_, err = r.db.Peek(keyOf(99), new(store.Item)) // which earns it no second chance
			}
		}()
		if err := h.advance(ctx, r.db, cutoff); !errors.Is(err, context.Canceled) || r.has(99) || !r.has(100) {
			t.Errorf("with a cutoff of %d and a snapshot open: %v, and %d evictions", cutoff, err, r.stat("evictions"))
		}
	}
	r.must(snapshot.Close())
}

func TestNothingLiveIsEvictedForRoomThatDeadDataHolds(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{MaxDisk: store.MinDisk, Evict: true})
	r.write(store.OpSet, 0, 1500, 10<<10, store.Never)
	for range 50 {
		r.write(store.OpSet, 1500, 1600, 10<<10, store.Never)
		r.must(r.passIfDue(t.Context(), time.Now(), false))
		r.makeRoom()
	}
	r.write(store.OpDelete, 1500, 1600, 0, store.Never)
	r.must(r.Compact(t.Context()))
	if r.stat("evictions") != 0 || r.items() != 1500 {
		t.Errorf("%d evicted, %d left", r.stat("evictions"), r.items())
	}
}

func TestSnapshotDoesNotMakeEvictionEmptyTheStore(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{MaxDisk: store.MinDisk, Evict: true})
	r.write(store.OpSet, 0, 3050, 10<<10, store.Never)
	snapshot, _, err := r.db.Snapshot()
	r.must(err)
	r.makeRoom()
	seen := 0
	r.must(snapshot.Scan(store.Span{}, func([]byte, *store.Item) bool { seen++; return true }))
	r.must(snapshot.Close())
	if seen != 3050 || r.stat("evictions") == 0 || r.stat("evictions") > 300 {
		t.Errorf("%d items were evicted, and the snapshot has %d", r.stat("evictions"), seen)
	}
}

func TestSparsestSegmentsAreCollectedFirstAndOnlyAsNeeded(t *testing.T) {
	t.Parallel()
	segments := func(livePercents ...int64) (all []store.Segment) {
		for i, live := range livePercents {
			all = append(all, store.Segment{Number: uint64(i), Size: 100 << 20, Live: live << 20, Active: i == len(livePercents)-1})
		}
		return all
	}
	for _, test := range []struct {
		name   string
		policy policy
		all    []store.Segment
		want   []uint64
	}{
		{"little is dead", policy{logPercent: 30, deadPercent: 30}, segments(100, 0, 100, 20, 100, 0), []uint64{1}},
		{"much is dead", policy{logPercent: 30, deadPercent: 30}, segments(100, 60, 100, 20, 10, 0), []uint64{4, 3}},
		{"near the cap", policy{deadPercent: 5}, segments(96, 90, 50, 0), []uint64{2, 1}},
		{"when quiet", quietPolicy(), segments(80, 10), []uint64{1}},
	} {
		var got []uint64
		for _, s := range test.policy.choose(test.all) {
			got = append(got, s.Number)
		}
		if !slices.Equal(got, test.want) {
			t.Errorf("%s: collected %v, want %v", test.name, got, test.want)
		}
	}
}
