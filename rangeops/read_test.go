package rangeops_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

func TestIntervals(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	const all = "\x00 F F\x00 G X X\x00 \xff\xff"
	for key := range strings.SplitSeq(all, " ") {
		r.set(key, "1")
	}
	for notation, want := range map[string]string{
		"(,)":   all,
		"[,]":   all,
		"(,X)":  "\x00 F F\x00 G",
		"(,X]":  "\x00 F F\x00 G X",
		"(F,)":  "F\x00 G X X\x00 \xff\xff",
		"[F,)":  "F F\x00 G X X\x00 \xff\xff",
		"(F,X)": "F\x00 G",
		"(F,X]": "F\x00 G X",
		"[F,X)": "F F\x00 G",
		"[F,X]": "F F\x00 G X",
		"[G,G]": "G",
		"[G,G)": "",
		"(G,G]": "",
		"[X,F]": "",
	} {
		start, end, _ := strings.Cut(notation[1:len(notation)-1], ",")
		request := increment()
		request.Interval = rangeops.Interval{
			Start: []byte(start), IncludeStart: strings.HasPrefix(notation, "["),
			End: []byte(end), IncludeEnd: strings.HasSuffix(notation, "]"),
		}
		var read, changed []string
		into := func(keys *[]string) rangeops.Visitor {
			return func(key []byte, _ *store.Item) bool {
				*keys = append(*keys, string(key))
				return true
			}
		}
		must(t, rangeops.Get(r, rangeops.Query{Interval: request.Interval}, into(&read)))
		_, err := rangeops.Apply(r, request, into(&changed))
		must(t, err)
		if strings.Join(read, " ") != want || strings.Join(changed, " ") != want {
			t.Errorf("%s read %q and changed %q, want %q", notation, read, changed, want)
		}
	}
}

func TestGetReadsOneSnapshotWhileItsVisitorWrites(t *testing.T) {
	t.Parallel()
	const n = 2000
	r := newRig(t)
	r.fill(n, "old")
	seen := 0
	must(t, rangeops.Get(r, rangeops.Query{}, func(key []byte, it *store.Item) bool {
		if seen == 0 {
			_, err := r.Flush(0)
			must(t, err)
			r.fill(2*n, "new")
		}
		if string(key) != keyOf(seen) || string(it.Value) != "old" {
			t.Fatalf("item %d is %s = %s", seen, key, it.Value)
		}
		seen++
		return true
	}))
	if seen != n {
		t.Errorf("saw %d items, want %d", seen, n)
	}
}

func TestGetStopsAtItsLimitOrWhenTold(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.fill(1200, "v")
	even := func(key []byte) bool { return key[len(key)-1]%2 == 0 }
	for _, test := range []struct {
		query           rangeops.Query
		stopAfter, want int
	}{
		{query: rangeops.Query{Limit: 1}, want: 1},
		{query: rangeops.Query{Limit: 256}, want: 256},
		{query: rangeops.Query{Limit: 257}, want: 257},
		{query: rangeops.Query{Limit: 5000}, want: 1200},
		{query: rangeops.Query{Limit: 500, Filter: even}, want: 500},
		{query: rangeops.Query{Filter: even}, want: 600},
		{stopAfter: 300, want: 300},
	} {
		got := 0
		must(t, rangeops.Get(r, test.query, func([]byte, *store.Item) bool {
			got++
			return got != test.stopAfter
		}))
		if got != test.want {
			t.Errorf("%+v gave %d items", test, got)
		}
	}
}

func TestReaderGivesEachReadItsOwnPage(t *testing.T) {
	t.Parallel()
	const n = 300 // more than a page
	r := newRig(t)
	r.fill(n, "v")
	r.set("z", "last")
	var reader rangeops.Reader
	seen := 0
	must(t, reader.Get(r, rangeops.Query{Limit: n}, func(key []byte, it *store.Item) bool {
		var inner string
		must(t, reader.Get(r, rangeops.Query{Interval: rangeops.Interval{Start: []byte("y")}}, func(key []byte, it *store.Item) bool {
			inner += string(key) + "=" + string(it.Value)
			return true
		}))
		if inner != "z=last" || string(key) != keyOf(seen) || string(it.Value) != "v" {
			t.Fatalf("item %d is %s = %s, and the read inside it gave %q", seen, key, it.Value, inner)
		}
		seen++
		return true
	}))
	if seen != n {
		t.Errorf("saw %d items, want %d", seen, n)
	}
}

func TestEngineWithoutOrder(t *testing.T) {
	t.Parallel()
	unordered := struct{ store.Engine }{newRig(t)}
	_, applyErr := rangeops.Apply(unordered, increment(), nil)
	for _, err := range []error{applyErr, rangeops.Get(unordered, rangeops.Query{}, nil)} {
		if !errors.Is(err, store.ErrNotSupported) {
			t.Errorf("got %v", err)
		}
	}
}

func BenchmarkGet100(b *testing.B) {
	r := newRig(b)
	r.fill(10_000, strings.Repeat("v", 100))
	q := rangeops.Query{Interval: rangeops.Interval{Start: []byte(keyOf(5000))}, Limit: 100}
	b.Run("function", func(b *testing.B) {
		for b.Loop() {
			must(b, rangeops.Get(r, q, func([]byte, *store.Item) bool { return true }))
		}
	})
	b.Run("reader", func(b *testing.B) {
		var reader rangeops.Reader
		for b.Loop() {
			must(b, reader.Get(r, q, func([]byte, *store.Item) bool { return true }))
		}
	})
}
