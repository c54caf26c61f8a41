package store_test

import (
	"errors"
	"flag"
	"fmt"
	"math"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

var writeFixture = flag.String("write-fixture", "", "write a directory in the current format to this new `path`")

// Each directory in testdata/formats was written by the release that
// introduced its format, and is never rewritten. It has a table, a write-ahead
// log, a delayed flush and an interrupted range change. From format 2 on it is as a
// kill left it, and the end of its log, with a touch and a large value, is still to replay.
const (
	fixtureTime     = 1_800_000_000 * store.Second
	fixtureCounters = 1500
)

func fixtureItems() []store.Change {
	return []store.Change{
		{Op: store.OpSet, Key: []byte("plain"), Value: []byte("value")},
		{Op: store.OpSet, Key: []byte("\x00 binary\r\n\xff"), Value: []byte("\x00\xff\r\n"), Flags: math.MaxUint32},
		{Op: store.OpSet, Key: []byte("empty, expires"), Expiry: fixtureTime + 60*store.Second},
	}
}

// largeFixtureItems are there from format 2 on, as they end up.
func largeFixtureItems() []store.Change {
	large := func(key string, size int, expiry store.Time) store.Change {
		return store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(storetest.LargeValue(key, size)), Flags: 7, Expiry: expiry}
	}
	return []store.Change{
		large("large, moved", 600, store.Never),
		large("large, touched", 512, fixtureTime+90*store.Second),
		large("large, flushed", 5000, store.Never),
		large("large, in the tail", 700, store.Never),
	}
}

// oneStep fails a range change after its first step.
type oneStep struct {
	*store.DB
	taken bool
}

func (e *oneStep) Step(fn func(store.Step) error) (store.Commit, error) {
	if e.taken {
		return 0, errors.ErrUnsupported
	}
	e.taken = true
	return e.DB.Step(fn)
}

func TestEveryFormatOpensWhole(t *testing.T) {
	t.Parallel()
	if *writeFixture != "" {
		t.Run("write", func(t *testing.T) { makeFixture(t, *writeFixture) })
	}
	fixtures, err := filepath.Glob("testdata/formats/*")
	if err != nil || len(fixtures) == 0 {
		t.Fatal("no fixtures", err)
	}
	for _, fixture := range fixtures {
		t.Run(filepath.Base(fixture), func(t *testing.T) {
			dir := t.TempDir()
			must(t, os.CopyFS(dir, os.DirFS(fixture)))
			r := newRigInDir(t, dir, store.Options{Memory: store.MinMemory})
			if filepath.Base(fixture) != "1" {
				r.expectLargeFixtureItems()
			}
			r.expectFixture()
			r.Advance(time.Hour)
			r.Expect("plain", storetest.Missing)
		})
	}
}

func makeFixture(t *testing.T, dir string) {
	r := newRig(t, store.Options{SegmentSize: 4 << 10})
	for _, c := range fixtureItems() {
		r.Apply(c)
	}
	large := largeFixtureItems()
	touch := store.Change{Op: store.OpTouch, Key: large[1].Key, Expiry: large[1].Expiry, SkipValue: true}
	large[1].Expiry = store.Never
	r.Apply(large[0])
	must(t, r.FlushMemtable())
	r.collectAll(nil)
	r.Apply(large[1])
	r.Apply(large[2])
	r.Set("deleted", "v")
	for i := range fixtureCounters {
		r.Set(fmt.Sprintf("n%04d", i), "1")
	}
	must(t, r.FlushMemtable())
	r.Apply(store.Change{Op: store.OpDelete, Key: []byte("deleted")})
	r.Apply(touch)
	r.Apply(large[3])
	r.flushIn(time.Hour)
	_, err := rangeops.Apply(&oneStep{DB: r.DB}, rangeops.Request{
		Interval: rangeops.Interval{Start: []byte("n"), End: []byte("o")},
		Change:   store.Change{Op: store.OpIncr, Delta: 4},
	}, nil)
	if !errors.Is(err, errors.ErrUnsupported) {
		t.Fatalf("the range change was not interrupted: %v", err)
	}
	killed := r.Disk.CrashClone(vfs.CrashCloneCfg{})
	must(t, killed.RemoveAll(storetest.Dir+"/ballast"))
	_, err = vfs.Clone(killed, vfs.Default, storetest.Dir, dir)
	must(t, err)
}

func (r *rig) expectLargeFixtureItems() {
	for i, want := range largeFixtureItems() {
		var it store.Item
		_, err := r.Get(want.Key, &it)
		must(r.T, err)
		if string(it.Value) != string(want.Value) || it.Flags != want.Flags || it.Expiry != want.Expiry ||
			it.CAS != []uint64{4, 5, 6, 8 + fixtureCounters}[i] || it.Written != fixtureTime {
			r.T.Errorf("%q holds %+v", want.Key, it)
		}
	}
}

// expectFixture checks what every format's fixture holds. It finishes the range change.
func (r *rig) expectFixture() {
	t := r.T
	for i, want := range fixtureItems() {
		var it store.Item
		_, err := r.Get(want.Key, &it)
		must(t, err)
		if string(it.Value) != string(want.Value) || it.Flags != want.Flags || it.Expiry != want.Expiry ||
			it.CAS != uint64(i+1) || it.Written != fixtureTime {
			t.Errorf("%q holds %+v", want.Key, it)
		}
	}
	r.Expect("deleted", storetest.Missing)

	if n, err := rangeops.Resume(r.DB); n != 1 || err != nil {
		t.Fatalf("resumed %d range changes: %v", n, err)
	}
	counters := map[string]string{}
	must(t, rangeops.Get(r.DB, rangeops.Query{Interval: rangeops.Prefix([]byte("n"))}, func(key []byte, it *store.Item) bool {
		counters[string(key)] = string(it.Value)
		return true
	}))
	for i := range fixtureCounters {
		key := fmt.Sprintf("n%04d", i)
		if counters[key] != "5" {
			t.Fatalf("%s holds %q", key, counters[key])
		}
		if i%50 == 0 { // each read takes long under the race detector
			r.Expect(key, "5")
		}
	}
	if it, _ := r.Apply(store.Change{Op: store.OpSet, Key: []byte("new")}); it.CAS <= 1<<20 {
		t.Errorf("CAS %d may have been issued before", it.CAS)
	}
}
