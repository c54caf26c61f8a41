package faults_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

// newSpoiledRig has the large items a, b and c in one sealed segment, and b's value is damaged.
func newSpoiledRig(t *testing.T, evict bool) (r *rig, segment string, logs *logBuffer) {
	logs = new(logBuffer)
	r = newRig(t, store.Options{MaxDisk: store.MinDisk, Evict: evict, Logger: hclog.New(&hclog.LoggerOptions{Output: logs})})
	for _, key := range []string{"a", "b", "c"} {
		r.Set(key, strings.Repeat(key, 1000))
	}
	r.Restart()
	segment, _ = r.Newest(func(name, content string) bool { return storetest.IsSegment(name) && strings.Contains(content, "bbbb") })
	storetest.FlipBit(t, r.Disk, segment, strings.Index(storetest.Files(t, r.Disk, storetest.Dir)[segment], "bbbb")+500, 0)
	return r, segment, logs
}

func TestCacheDropsADamagedValueHoweverItIsMet(t *testing.T) {
	t.Parallel()
	for request, reply := range map[string]string{
		"get b": "END", "gat 0 b": "END", "append b 0 0 1\r\nv": "NOT_STORED", "incr b 1": "NOT_FOUND", "mg b v": "EN",
		"rappend 1 1 0 1 b b\r\nv": "END", "rget 1 1 0 b b": "END",
	} {
		r, segment, logs := newSpoiledRig(t, true)
		if got := r.serve(nil)(request); got != reply {
			t.Errorf("%q was answered with %q", request, got)
		}
		if s := r.Segments()[0]; !s.Damaged || r.stat("damaged_files") != 1 {
			t.Errorf("%q: the segment is not marked", request)
		}
		must(t, r.Collect(t.Context(), r.Segments()[0].Number, nil))
		r.expectStats(store.StatsGeneral, map[string]string{"damaged_files": "0", "damaged_items_dropped": "1", "evictions": "0"})
		if text := logs.String(); !strings.Contains(text, `dropped a damaged item from the cache: key="b"`) || !strings.Contains(text, segment) {
			t.Errorf("%q: the log is %s", request, text)
		}
		r.Restart()
		r.Expect("a", strings.Repeat("a", 1000))
		r.Expect("b", storetest.Missing)
		r.Expect("c", strings.Repeat("c", 1000))
	}
}

func TestOtherStoresKeepADamagedValueUntilItIsReplaced(t *testing.T) {
	t.Parallel()
	r, segment, _ := newSpoiledRig(t, false)
	number := r.Segments()[0].Number
	expectNamed(t, r.Collect(t.Context(), number, nil), segment)
	_, err := r.Get([]byte("b"), new(store.Item))
	expectNamed(t, err, segment)
	_, err = rangeops.Apply(r.DB, rangeops.Request{Change: store.Change{Op: store.OpAppend, Value: []byte("v")}}, nil)
	expectNamed(t, err, segment)
	r.Set("b", "new")
	must(t, errors.Join(r.FlushMemtable(), r.Collect(t.Context(), number, nil)))
	r.expectStats(store.StatsGeneral, map[string]string{"damaged_files": "0", "damaged_items_dropped": "0"})
	r.Expect("c", strings.Repeat("c", 1000))
}

func TestScrubFindsDamageBeforeAReadDoes(t *testing.T) {
	t.Parallel()
	r, segment, logs := newSpoiledRig(t, false)
	for i := range 2000 {
		r.Set(storetest.SpecimenKey(i), storetest.SpecimenKey(i*i))
	}
	must(t, errors.Join(r.Compact(t.Context(), store.Span{}), r.Close()))
	table := r.SpoilNewestTable()
	r.Open()
	must(t, r.Scrub(t.Context(), 1<<30))
	if text := logs.String(); r.stat("damaged_files") != 2 || !strings.Contains(text, segment) || !strings.Contains(text, table) {
		t.Fatalf("%d files are damaged, and the log is %s", r.stat("damaged_files"), text)
	}
	r.SpoilNewestTable() // which undoes it
	must(t, r.Scrub(t.Context(), 1<<30))
	if r.stat("damaged_files") != 1 || r.stat("scrub_bytes") < 8<<10 || int64(r.stat("last_scrub_time")) != r.Now().Unix() {
		t.Errorf("%d files are damaged after a scrub of %d bytes", r.stat("damaged_files"), r.stat("scrub_bytes"))
	}
	must(t, r.Close())
	if err := r.Scrub(t.Context(), 1); !errors.Is(err, store.ErrClosed) {
		t.Errorf("got %v", err)
	}
}

func TestCacheDropsTheItemsOfADamagedBlock(t *testing.T) {
	t.Parallel()
	const keys = 2000
	r := &rig{storetest.NewTwoVersionRig(t, keys)}
	r.SpoilNewestTable()
	r.Options.MaxDisk, r.Options.Evict = store.MinDisk, true
	for round := range 2 {
		r.Open()
		misses := 0
		for i := range keys {
			if value, _ := r.Read(storetest.SpecimenKey(i)); value == storetest.Missing {
				misses++
			} else if !strings.HasPrefix(value, "new") {
				t.Fatalf("%s holds %s", storetest.SpecimenKey(i), value)
			}
		}
		if dropped := r.stat("damaged_items_dropped"); misses == 0 || misses > keys/10 || dropped != misses*(1-round) {
			t.Errorf("start %d had %d misses, and dropped %d items", round, misses, dropped)
		}
		must(t, r.Close())
	}
}

func TestCacheDropsADamagedValueWithAChosenCAS(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{MaxDisk: store.MinDisk, Evict: true})
	r.Apply(store.Change{Op: store.OpSet, Key: []byte("k"), Value: []byte(strings.Repeat("b", 1000)), NewCAS: 77})
	r.Restart()
	segment, _ := r.Newest(func(name, content string) bool { return storetest.IsSegment(name) && strings.Contains(content, "bbbb") })
	storetest.FlipBit(t, r.Disk, segment, strings.Index(storetest.Files(t, r.Disk, storetest.Dir)[segment], "bbbb")+500, 0)
	r.Expect("k", storetest.Missing)
	r.expectStats(store.StatsGeneral, map[string]string{"damaged_items_dropped": "1"})
}

func TestSweepGoesOnPastADamagedBlock(t *testing.T) {
	t.Parallel()
	const keys = 3000
	r := newRig(t, store.Options{Memory: 64 << 20, SegmentSize: 4 << 10})
	for i := range keys {
		c := store.Change{Op: store.OpSet, Key: []byte(storetest.SpecimenKey(i)), Value: fmt.Append(nil, i*i*i), Expiry: r.Now() + 1}
		if i%100 == 0 {
			c.Value, c.Expiry = make([]byte, 5000), store.Never
		}
		_, commit := r.Apply(c)
		if i%100 == 0 {
			must(t, r.Wait(commit)) // one value for each segment
		}
	}
	must(t, r.Close())
	table := r.SpoilNewestTable()
	r.Open()
	r.Advance(time.Second)
	r.sweep(nil)
	if reclaimed := r.stat("crawler_reclaimed"); reclaimed < keys*8/10 || reclaimed >= keys-keys/100 {
		t.Errorf("%d items were removed", reclaimed)
	}
	// The segments of the items that it could not see must not be taken for empty.
	kept := 0
	for _, s := range r.Segments() {
		if err := r.Collect(t.Context(), s.Number, nil); err != nil {
			expectNamed(t, err, table)
			kept++
		}
	}
	must(t, r.Close())
	storetest.FlipBit(t, r.Disk, table, len(storetest.Files(t, r.Disk, storetest.Dir)[table])/3, 0)
	r.Open()
	if got, err := r.ScanAll(); err != nil || len(got) != keys/100 || kept == 0 {
		t.Errorf("with the damage undone there are %d items, and %d segments were kept: %v", len(got), kept, err)
	}
}
