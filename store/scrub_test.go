package store_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// newSpoiledRig has the large items a, b and c in one sealed segment, and b's value is damaged.
func newSpoiledRig(t *testing.T, evict bool) (r *rig, segment string, logs *logBuffer) {
	logs = new(logBuffer)
	r = newRig(t, store.Options{MaxDisk: store.MinDisk, Evict: evict, Logger: hclog.New(&hclog.LoggerOptions{Output: logs})})
	for _, key := range []string{"a", "b", "c"} {
		r.set(key, strings.Repeat(key, 1000))
	}
	r.restart()
	segment, _ = r.newest(func(name, content string) bool { return isSegment(name) && strings.Contains(content, "bbbb") })
	flipBit(t, r.disk, segment, strings.Index(files(t, r.disk, rigDir)[segment], "bbbb")+500, 0)
	return r, segment, logs
}

func TestCacheDropsADamagedValueHoweverItIsMet(t *testing.T) {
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
		r.restart()
		r.expect("a", strings.Repeat("a", 1000))
		r.expect("b", missing)
		r.expect("c", strings.Repeat("c", 1000))
	}
}

func TestOtherStoresKeepADamagedValueUntilItIsReplaced(t *testing.T) {
	r, segment, _ := newSpoiledRig(t, false)
	number := r.Segments()[0].Number
	expectNamed(t, r.Collect(t.Context(), number, nil), segment)
	_, err := r.Get([]byte("b"), new(store.Item))
	expectNamed(t, err, segment)
	_, err = rangeops.Apply(r.DB, rangeops.Request{Change: store.Change{Op: store.OpAppend, Value: []byte("v")}}, nil)
	expectNamed(t, err, segment)
	r.set("b", "new")
	must(t, errors.Join(r.FlushMemtable(), r.Collect(t.Context(), number, nil)))
	r.expectStats(store.StatsGeneral, map[string]string{"damaged_files": "0", "damaged_items_dropped": "0"})
	r.expect("c", strings.Repeat("c", 1000))
}

func TestScrubFindsDamageBeforeAReadDoes(t *testing.T) {
	r, segment, logs := newSpoiledRig(t, false)
	for i := range 2000 {
		r.set(specimenKey(i), specimenKey(i*i))
	}
	must(t, errors.Join(r.Compact(t.Context(), store.Span{}), r.Close()))
	table := r.spoilNewestTable()
	r.open()
	must(t, r.Scrub(t.Context(), 1<<30))
	if text := logs.String(); r.stat("damaged_files") != 2 || !strings.Contains(text, segment) || !strings.Contains(text, table) {
		t.Fatalf("%d files are damaged, and the log is %s", r.stat("damaged_files"), text)
	}
	r.spoilNewestTable() // which undoes it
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
	const keys = 2000
	r := newTwoVersionRig(t, keys)
	r.spoilNewestTable()
	r.options.MaxDisk, r.options.Evict = store.MinDisk, true
	for round := range 2 {
		r.open()
		misses := 0
		for i := range keys {
			if value, _ := r.get(specimenKey(i)); value == missing {
				misses++
			} else if !strings.HasPrefix(value, "new") {
				t.Fatalf("%s holds %s", specimenKey(i), value)
			}
		}
		if dropped := r.stat("damaged_items_dropped"); misses == 0 || misses > keys/10 || dropped != misses*(1-round) {
			t.Errorf("start %d had %d misses, and dropped %d items", round, misses, dropped)
		}
		must(t, r.Close())
	}
}
