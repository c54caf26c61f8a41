package faults_test

import (
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func TestClockJumps(t *testing.T) {
	t.Parallel()
	const year = 365 * 24 * time.Hour
	r := newRig(t, store.Options{})
	ask := r.serve(nil)
	expect := func(request, want string) {
		t.Helper()
		if got := ask(request); got != want {
			t.Fatalf("%q was answered with %q, want %q", request, got, want)
		}
	}
	expect("ms lasting 1\r\nv", "HD")
	expect("ms brief 1 T60\r\nv", "HD")
	r.Advance(time.Hour)
	expect("mg brief", "EN")
	r.Advance(-2 * time.Hour)
	expect("mg brief t l", "HD t3660 l0") // it had not been removed yet

	for _, jump := range []time.Duration{200 * year, -250 * year, 50 * year, -56 * year} {
		r.Advance(jump)
		expect("ms new 1 T60\r\nv", "HD")
		expect("mg new t", "HD t60")
		expect("md new", "HD")
		expect("mg new", "EN")
		expect("mg lasting t", "HD t-1")
		r.sweep(nil)
		expect("mg brief", "EN") // the first sweep has removed it
		storetest.Await(t, "the items are counted", func() bool { return r.stat("count_exact") == 1 })
		expect("stats items", "STAT items:1:number 1")
	}
}
