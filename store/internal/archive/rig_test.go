package archive_test

import (
	"errors"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
	"github.com/cairn-kv/cairn/store/internal/bucket/s3test"
	"github.com/cairn-kv/cairn/store/internal/storetest"
	"github.com/cairn-kv/cairn/store/internal/testhook"
)

// rig adds the helpers of this package's tests to the shared one.
type rig struct{ *storetest.Rig }

func newRig(t *testing.T, options store.Options) *rig { return &rig{storetest.NewRig(t, options)} }

func newClosedRig(t *testing.T, options store.Options) *rig {
	return &rig{storetest.NewClosedRig(t, options)}
}

// rigOver lends a rig's helpers to a store that is open already.
func rigOver(t *testing.T, db *store.DB) *rig { return &rig{&storetest.Rig{T: t, DB: db}} }

// killArchiver stops it in the middle of whatever it is doing.
func (r *rig) killArchiver() { r.Archiver.Swap(nil).Stop(0) }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// calledBy tells a hook whose operation it is.
func calledBy(function string) bool { return strings.Contains(string(debug.Stack()), function) }

func statOf(e store.Engine, name string) int64 {
	n, _ := strconv.ParseInt(maps.Collect(e.Stats(store.StatsGeneral))[name], 10, 64)
	return n
}

type archivedItem struct {
	value  string
	flags  uint32
	expiry store.Time
}

func archiveInDir(t *testing.T) store.Archive { return store.Archive{Path: t.TempDir()} }

func archiveOnS3(t *testing.T) (store.Archive, *s3test.Server) {
	server := s3test.Start(t)
	return store.Archive{Path: "s3://" + s3test.Bucket + "/cairn", S3: store.S3Options{Endpoint: server.URL, AccessKey: "id", SecretKey: "secret"}}, server
}

// newArchivingRig returns once the archive has its first base.
func newArchivingRig(t *testing.T, o store.ArchiveOptions) *rig { return newSizedRig(t, o, 0, 0) }

// newSizedRig has a new base due after minReplay bytes of log, and sends it in parts of the given size.
func newSizedRig(t *testing.T, o store.ArchiveOptions, minReplay int64, partSize int) *rig {
	o.Every = store.MinArchiveEvery
	r := newClosedRig(t, store.Options{Archive: o, SegmentSize: 64 << 10})
	hooks := testhook.Of(&r.Options)
	hooks.MinReplay, hooks.PartSize = minReplay, partSize
	r.Open()
	r.awaitArchive()
	return r
}

// openArchiving uses a real directory, and a clock that stands still.
func openArchiving(t *testing.T, dir string, a store.Archive, now time.Time) *store.DB {
	db, err := store.Open(dir, store.Options{Memory: store.MinMemory, Archive: store.ArchiveOptions{To: a}, Clock: func() time.Time { return now }})
	must(t, err)
	storetest.Await(t, "there is a base", func() bool { return statOf(db, "archive_last_base_time") != 0 })
	return db
}

func addBackup(t *testing.T, to backup.ArchiveTarget, dir string) error {
	image, lock, err := store.OpenImage(dir)
	must(t, err)
	to.Keep = time.Hour
	_, err = to.Write(t.Context(), image, nil)
	return errors.Join(err, lock.Close())
}

func (r *rig) awaitArchive() {
	r.T.Helper()
	r.Advance(time.Second)
	storetest.Await(r.T, "the archive is up to date", func() bool { return statOf(r, "archive_lag_us") == 0 })
}

// moment returns a time that is well after the writes so far, and well before the next.
func (r *rig) moment() time.Time { return time.UnixMilli(r.Millis.Add(10_000) - 5000) }

// archiveWrite sets the key k, and returns a moment after the archive has it.
func (r *rig) archiveWrite(value string) time.Time {
	must(r.T, r.Wait(r.Set("k", value)))
	r.awaitArchive()
	return r.moment()
}

func history(t *testing.T, a store.Archive) []backup.Timeline {
	t.Helper()
	all, err := backup.CheckArchive(t.Context(), a, nil)
	must(t, err)
	return all
}

func itemsIn(t *testing.T, view store.View) map[string]archivedItem {
	items := map[string]archivedItem{}
	must(t, view.Scan(store.Span{}, func(key []byte, it *store.Item) bool {
		items[string(key)] = archivedItem{string(it.Value), it.Flags, it.Expiry}
		return true
	}))
	return items
}

// restoreItems returns what a server would serve after a restore.
func restoreItems(t *testing.T, source backup.Source) map[string]archivedItem {
	t.Helper()
	dir := t.TempDir()
	_, reached, err := source.Restore(t.Context(), dir, nil)
	must(t, err)
	if !source.At.Time.IsZero() && reached.Time.After(source.At.Time) {
		t.Errorf("reached %v, which is after %v", reached.Time, source.At.Time)
	}
	db, err := store.Open(dir, store.Options{Memory: store.MinMemory})
	must(t, err)
	rangeops.Resume(db)
	snapshot, _, err := db.Snapshot()
	must(t, err)
	items := itemsIn(t, snapshot)
	must(t, errors.Join(snapshot.Close(), db.Close()))
	return items
}

func expectItems(t *testing.T, got, want map[string]archivedItem) {
	t.Helper()
	for _, key := range slices.AppendSeq(slices.Collect(maps.Keys(got)), maps.Keys(want)) {
		if g, w := got[key], want[key]; g != w {
			t.Fatalf("%q is %.40q (%d, %d), want %.40q (%d, %d)", key, g.value, g.flags, g.expiry, w.value, w.flags, w.expiry)
		}
	}
}

func expectAt(t *testing.T, a store.Archive, at backup.Moment, value string) {
	t.Helper()
	if got := restoreItems(t, backup.Source{Archive: a, At: at})["k"].value; got != value {
		t.Errorf("at %+v the key is %.40q, want %q", at, got, value)
	}
}

func restoreError(t *testing.T, a store.Archive, at time.Time) error {
	dir := filepath.Join(t.TempDir(), "new")
	_, _, err := backup.Source{Archive: a, At: backup.Moment{Time: at}}.Restore(t.Context(), dir, nil)
	if _, statErr := os.Stat(dir); err != nil && statErr == nil {
		t.Errorf("a restore that failed with %v left its directory", err)
	}
	return err
}

func objectsIn(t *testing.T, dir, part string) (paths []string) {
	must(t, filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		if err == nil && !entry.IsDir() && strings.Contains(path[len(dir):], part) {
			paths = append(paths, path)
		}
		return err
	}))
	return paths
}
