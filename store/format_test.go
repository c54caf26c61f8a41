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

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

var writeFixture = flag.String("write-fixture", "", "write a directory in the current format to this new `path`")

// Each directory in testdata/formats was written by the release that
// introduced its format, and is never rewritten. It has a table, a write-ahead
// log, a delayed flush and an interrupted range change.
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

func openFixture(t *testing.T, dir string, now *store.Time) *rig {
	t.Helper()
	db, err := store.Open(dir, store.Options{Memory: store.MinMemory, Clock: func() time.Time { return time.UnixMilli(int64(*now)) }})
	must(t, err)
	t.Cleanup(func() { must(t, db.Close()) })
	return &rig{DB: db, t: t}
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
			checkFixture(t, dir)
		})
	}
}

func makeFixture(t *testing.T, dir string) {
	now := fixtureTime
	r := openFixture(t, dir, &now)
	for _, c := range fixtureItems() {
		r.write(c)
	}
	r.set("deleted", "v")
	for i := range fixtureCounters {
		r.set(fmt.Sprintf("n%04d", i), "1")
	}
	must(t, r.FlushMemtable())
	r.write(store.Change{Op: store.OpDelete, Key: []byte("deleted")})
	r.flushIn(time.Hour)
	_, err := rangeops.Apply(&oneStep{DB: r.DB}, rangeops.Request{
		Interval: rangeops.Interval{Start: []byte("n"), End: []byte("o")},
		Change:   store.Change{Op: store.OpIncr, Delta: 4},
	}, nil)
	if !errors.Is(err, errors.ErrUnsupported) {
		t.Fatalf("the range change was not interrupted: %v", err)
	}
}

func checkFixture(t *testing.T, dir string) {
	now := fixtureTime
	r := openFixture(t, dir, &now)
	for i, want := range fixtureItems() {
		var it store.Item
		_, err := r.Get(want.Key, &it)
		must(t, err)
		if string(it.Value) != string(want.Value) || it.Flags != want.Flags || it.Expiry != want.Expiry ||
			it.CAS != uint64(i+1) || it.Written != fixtureTime {
			t.Errorf("%q holds %+v", want.Key, it)
		}
	}
	r.expect("deleted", missing)

	if n, err := rangeops.Resume(r.DB); n != 1 || err != nil {
		t.Fatalf("resumed %d range changes: %v", n, err)
	}
	for i := range fixtureCounters {
		r.expect(fmt.Sprintf("n%04d", i), "5")
	}
	if it, _ := r.write(store.Change{Op: store.OpSet, Key: []byte("new")}); it.CAS <= 1<<20 {
		t.Errorf("CAS %d may have been issued before", it.CAS)
	}
	now += 3600 * store.Second
	r.expect("plain", missing)
}
