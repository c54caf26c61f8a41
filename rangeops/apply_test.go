package rangeops_test

import (
	"errors"
	"maps"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

func (r *rig) expectTally(want map[string]int) {
	r.t.Helper()
	if got := r.tally(); !maps.Equal(got, want) {
		r.t.Fatalf("the items hold %v, want %v", got, want)
	}
}

// expectForecast checks what Finished makes of the unfinished changes.
func (r *rig) expectForecast(want map[string]int) {
	r.t.Helper()
	snapshot, _, err := r.Snapshot()
	must(r.t, err)
	view, got := rangeops.Finished(snapshot, r.Unfinished(), r.Now()), map[string]int{}
	middle := []byte(keyOf(2000))
	for _, span := range []store.Span{{To: middle}, {From: middle}} {
		must(r.t, view.Scan(span, func(_ []byte, it *store.Item) bool {
			got[string(it.Value)]++
			return true
		}))
	}
	if must(r.t, snapshot.Close()); !maps.Equal(got, want) {
		r.t.Fatalf("the forecast is %v, want %v", got, want)
	}
}

func TestStepsHaveTheirStatedSize(t *testing.T) {
	t.Parallel()
	for _, test := range []struct{ items, oldSize, newSize, steps int }{
		{0, 1, 1, 1},
		{1000, 1, 1, 1},
		{1001, 1, 1, 2},
		{4, 1, 1 << 20, 1},
		{5, 1, 1 << 20, 2},
		{5, 1 << 20, 1, 2},
		{2, 1, 5 << 20, 2},
	} {
		r := newRig(t)
		r.fill(test.items, strings.Repeat("v", test.oldSize))
		steps := 0
		r.beforeStep = func() error { steps++; return nil }
		result, err := rangeops.Apply(r, rangeops.Request{Change: store.Change{Op: store.OpSet, Value: make([]byte, test.newSize)}}, nil)
		if err != nil || steps != test.steps || result.Changed != uint64(test.items) {
			t.Errorf("%+v: took %d steps, with %+v and %v", test, steps, result, err)
		}
	}
}

func TestSkippedItemsDoNotCountTowardTheLimit(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.fill(3000, "1")
	r.fill(1200, "text")
	request := increment()
	request.Limit = 1500
	versions := map[uint64]bool{}
	result, err := rangeops.Apply(r, request, func(key []byte, it *store.Item) bool {
		if string(key) != keyOf(1200+len(versions)) || string(it.Value) != "2" || it.CAS == 0 || versions[it.CAS] {
			t.Fatalf("reported %s as %+v", key, it)
		}
		versions[it.CAS] = true
		return true
	})
	if err != nil || result != (rangeops.Result{Changed: 1500, Skipped: 1200}) || len(versions) != 1500 {
		t.Fatalf("got %+v and %v, with %d reports", result, err, len(versions))
	}
	r.expectTally(map[string]int{"text": 1200, "2": 1500, "1": 300})
}

func TestChangeFinishesAfterItsVisitorGivesUp(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.fill(2500, "0")
	calls := 0
	_, err := rangeops.Apply(r, increment(), func([]byte, *store.Item) bool { calls++; return false })
	if err != nil || calls != 1 {
		t.Fatalf("%d calls, %v", calls, err)
	}
	r.expectTally(map[string]int{"1": 2500})
}

func TestResumeAppliesTheRestExactlyOnce(t *testing.T) {
	t.Parallel()
	bounded := rangeops.Interval{Start: []byte(keyOf(100)), End: []byte(keyOf(3300)), IncludeEnd: true}
	for name, test := range map[string]struct {
		request rangeops.Request
		want    map[string]int
	}{
		"incr":   {increment(), map[string]int{"6": 3500}},
		"limit":  {rangeops.Request{Limit: 2200, Change: store.Change{Op: store.OpDecr, Delta: 2}}, map[string]int{"3": 2200, "5": 1300}},
		"append": {rangeops.Request{Interval: bounded, Change: store.Change{Op: store.OpAppend, Value: []byte("x")}}, map[string]int{"5x": 3200, "5": 300}},
		"delete": {rangeops.Request{Interval: bounded, Change: store.Change{Op: store.OpDelete}}, map[string]int{"5": 300}},
		"expiry": {rangeops.Request{Change: store.Change{Op: store.OpSet, Expiry: store.Expired}}, map[string]int{}},
		"limit on size": {
			rangeops.Request{Change: store.Change{Op: store.OpPrepend, Value: []byte("x"), MaxSize: 1}}, map[string]int{"5": 3500},
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t)
			r.fill(3500, "5")
			crash, steps := errors.New("crash"), 0
			r.beforeStep = func() error {
				if steps++; steps%2 == 0 {
					return crash
				}
				return nil
			}
			// Every run, resumed or not, is cut off after one step.
			_, err := rangeops.Apply(r, test.request, nil)
			if err == nil {
				t.Fatal("the change was not interrupted")
			}
			r.restart()
			r.expectForecast(test.want)
			for errors.Is(err, crash) {
				r.restart()
				_, paused := rangeops.Resume(r)
				if err = nil; len(paused) > 0 {
					err = paused[0].Continue(r)
				}
			}
			must(t, err)
			r.restart()
			if n, err := rangeops.Resume(r); n != 0 || err != nil {
				t.Errorf("a finished change left %d records: %v", n, err)
			}
			r.expectTally(test.want)
		})
	}
}

func TestDamagedJobIsNamed(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	_, err := r.Step(func(s store.Step) error { return s.SaveJob(&store.Job{State: []byte("nonsense")}) })
	must(t, err)
	r.restart()
	if _, paused := rangeops.Resume(r); len(paused) != 1 || !strings.Contains(paused[0].Error(), "damaged") {
		t.Errorf("got %v", paused)
	}
}

func TestOtherWritersRunBetweenSteps(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.fill(2000, "0")
	_, err := rangeops.Apply(r, increment(), func(key []byte, _ *store.Item) bool {
		if string(key) == keyOf(0) {
			r.set(keyOf(1), "10")    // behind the change
			r.set(keyOf(1999), "20") // ahead of it
		}
		return true
	})
	must(t, err)
	r.expectTally(map[string]int{"1": 1998, "10": 1, "21": 1})
}

func TestSmallChangeIsAtomicAgainstReaders(t *testing.T) {
	t.Parallel()
	const n = 300
	r := newRig(t)
	r.fill(n, "0")
	done := make(chan struct{})
	var readers sync.WaitGroup
	var progress []chan struct{}
	watch := func(check func()) {
		checked := make(chan struct{})
		progress = append(progress, checked)
		readers.Go(func() {
			for {
				check()
				select {
				case <-done:
					return
				case checked <- struct{}{}:
				default:
					runtime.Gosched() // or the writer waits for a whole time slice
				}
			}
		})
	}
	watch(func() {
		if counts := r.tally(); len(counts) != 1 {
			t.Errorf("a snapshot holds %v", counts)
		}
	})
	number := func(i int) uint64 {
		var it store.Item
		if _, err := r.Get([]byte(keyOf(i)), &it); err != nil {
			t.Error(err)
		}
		value, _ := it.Number()
		return value
	}
	watch(func() {
		if first, last := number(0), number(n-1); last < first {
			t.Errorf("read %d from the first key, and then %d from the last", first, last)
		}
	})
	for range 30 {
		for _, checked := range progress {
			<-checked // so that both readers are running as the change begins
		}
		_, err := rangeops.Apply(r, increment(), nil)
		must(t, err)
	}
	close(done)
	readers.Wait()
}

func TestInvalidRequestsAreRefused(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	long := increment()
	long.End = make([]byte, store.MaxKeySize+1)
	for _, request := range []rangeops.Request{{}, {Change: store.Change{Op: store.OpAdd}}, long} {
		if _, err := rangeops.Apply(r, request, nil); !errors.Is(err, store.ErrInvalid) {
			t.Errorf("got %v", err)
		}
	}
}

func BenchmarkIncrement100k(b *testing.B) {
	r := newRig(b)
	r.fill(100_000, "0")
	for b.Loop() {
		_, err := rangeops.Apply(r, increment(), nil)
		must(b, err)
	}
}
