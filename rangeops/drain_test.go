package rangeops_test

import (
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

func drain(prefix, into string) rangeops.Request {
	return rangeops.Request{Drain: &rangeops.Drain{Prefix: []byte(prefix), Into: []byte(into)}}
}

func (r *rig) sum(prefix string) uint64 {
	totals, err := rangeops.Count(r, rangeops.Prefix([]byte(prefix)), 0)
	must(r.t, err)
	return totals.Sum().Uint64()
}

func TestNoIncrementIsLostToAResetOrADrain(t *testing.T) {
	t.Parallel()
	const counters = 2500
	r := newRig(t)
	r.fill(counters, "0")
	var sent atomic.Uint64
	var stop atomic.Bool
	var clients sync.WaitGroup
	for id := range uint64(2) {
		clients.Go(func() {
			for random := rand.New(rand.NewPCG(id, 0)); !stop.Load(); sent.Add(3) {
				if _, err := r.Write(&store.Change{Op: store.OpIncr, Key: []byte(keyOf(random.IntN(counters))), Delta: 3}, new(store.Item)); err != nil {
					t.Error(err)
				}
				runtime.Gosched() // or each step waits for a whole time slice
			}
		})
	}
	var returned uint64
	for round := 0; round < 3 || returned == 0 || r.sum("total") == 0; round++ {
		_, resetErr := rangeops.Apply(r, rangeops.Request{Interval: rangeops.Prefix([]byte("k")), Reset: true}, func(_ []byte, it *store.Item) bool {
			n, _ := it.Number()
			returned += n
			return true
		})
		_, drainErr := rangeops.Apply(r, drain("k", "total"), nil)
		must(t, errors.Join(resetErr, drainErr))
	}
	stop.Store(true)
	if clients.Wait(); returned+r.sum("total")+r.sum("k") != sent.Load() {
		t.Errorf("%d were returned, %d drained and %d left, of %d", returned, r.sum("total"), r.sum("k"), sent.Load())
	}
}

func describe(view store.View, spans ...store.Span) (items []string, err error) {
	for _, span := range spans {
		err = errors.Join(err, view.Scan(span, func(key []byte, it *store.Item) bool {
			items = append(items, fmt.Sprintf("%s=%.30s/%d/%d", key, it.Value, it.Flags, it.Expiry))
			return true
		}))
	}
	return items, err
}

var allDestinations = flag.Bool("torture.destinations", false, "drain more items, and also into prefixes that sort after the source, which is slow with the race detector")

func TestInterruptedChangesEndAsForecast(t *testing.T) {
	t.Parallel()
	destinations, items := []string{"a"}, 1600 // the forecast's cost is quadratic in those after the first step
	if *allDestinations {
		destinations, items = []string{"a", "z", "\xff"}, 2200
	}
	for _, into := range destinations {
		r, random := newRig(t), rand.New(rand.NewPCG(uint64(into[0]), 0))
		values := []string{"0", "1", "1", "25", "text", "18446744073709551615", strings.Repeat("0", 600) + "7"}
		for i := range items {
			r.set(keyOf(i), values[random.IntN(len(values))])
			if random.IntN(3) == 0 {
				r.set(into+keyOf(i)[1:]+strings.Repeat("+", random.IntN(2)), values[random.IntN(len(values))])
			}
		}
		r.set("m", "1")
		all := rangeops.Prefix([]byte("k"))
		for _, request := range []rangeops.Request{
			{Interval: all, Change: store.Change{Op: store.OpTouch, Expiry: r.Now() + 1000*store.Second}},
			{Interval: all, Reset: true, Limit: 1200},
			drain("k", into),
		} {
			steps := 0
			r.beforeStep = func() error {
				if steps++; steps > 1 {
					return store.ErrNoSpace
				}
				return nil
			}
			if _, err := rangeops.Apply(r, request, nil); !errors.As(err, new(*rangeops.Paused)) {
				t.Fatal(err)
			}
		}
		r.beforeStep = nil
		r.restart()
		jobs, err := r.Jobs()
		must(t, err)
		if got, want := rangeops.Describe(jobs[2]), fmt.Sprintf(`rdrain into %q, from "k0001000" up to "l"`, into); got != want {
			t.Errorf("the drain is described as %s", got)
		}
		before, _, err := r.Snapshot()
		must(t, err)
		middle := []byte(into + "0001500")
		forecast, err := describe(rangeops.Finished(before, jobs, r.Now()), store.Span{To: middle}, store.Span{From: middle})
		if done, _ := rangeops.Resume(r); done != 3 {
			t.Fatalf("%d changes were finished", done)
		}
		lastHundred := keyOf(items - 1)[:6]
		after, _, snapshotErr := r.Snapshot()
		got, scanErr := describe(after, store.Span{})
		if must(t, errors.Join(err, snapshotErr, scanErr, before.Close(), after.Close())); !slices.Equal(got, forecast) || r.sum(lastHundred) == 0 {
			t.Errorf("into %q, there are %d items, which are not the %d of the forecast", into, len(got), len(forecast))
		}
	}
}

func TestLongRangeBackwardsAndCounted(t *testing.T) {
	t.Parallel()
	const items = 9000 // several pages of each
	r := newRig(t)
	r.fill(items, "2")
	next := items
	must(t, rangeops.Get(r, rangeops.Query{Reverse: true}, func(key []byte, _ *store.Item) bool {
		next--
		return string(key) == keyOf(next)
	}))
	totals, err := rangeops.Count(r, rangeops.Interval{}, 0)
	if want := (rangeops.Totals{Items: items, Bytes: items, Counters: items, SumLow: 2 * items}); next != 0 || totals != want {
		t.Errorf("the listing ended at %d, and the totals are %+v (%v)", next, totals, err)
	}
}

func TestLargeDestinationsEndADrainsStep(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.fill(30, "1")
	for i := range 10 {
		r.set("to"+keyOf(3 * i)[1:], strings.Repeat("v", 1<<20))
		r.set(keyOf(3*i+1), "text")
	}
	steps := 0
	r.beforeStep = func() error { steps++; return nil }
	result, err := rangeops.Apply(r, drain("k", "to"), nil)
	if want := (rangeops.Result{Changed: 10, Skipped: 20}); err != nil || result != want || steps != 3 {
		t.Errorf("took %d steps, with %+v and %v", steps, result, err)
	}
}

func TestPausedResetSaysThatValuesGoUnlisted(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.fill(1500, "1")
	_, err := rangeops.Apply(r, rangeops.Request{Reset: true}, func([]byte, *store.Item) bool {
		r.beforeStep = func() error { return store.ErrNoSpace }
		return true
	})
	if !errors.Is(err, store.ErrNoSpace) || !strings.Contains(err.Error(), "reset without being listed") {
		t.Errorf("got %v", err)
	}
}
