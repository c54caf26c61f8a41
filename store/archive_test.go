package store_test

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"io/fs"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
	"github.com/cairn-kv/cairn/store/internal/bucket/s3test"
)

var writeArchive = flag.String("write-archive", "", "write an archive in the current format to this new `path`")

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
	r := newRig(t, store.Options{Archive: o, SegmentSize: 64 << 10}.WithSizes(minReplay, partSize))
	r.awaitArchive()
	return r
}

// openArchiving uses a real directory, and a clock that stands still.
func openArchiving(t *testing.T, dir string, a store.Archive, now time.Time) *store.DB {
	db, err := store.Open(dir, store.Options{Memory: store.MinMemory, Archive: store.ArchiveOptions{To: a}, Clock: func() time.Time { return now }})
	must(t, err)
	await(t, "there is a base", func() bool { return statOf(db, "archive_last_base_time") != 0 })
	return db
}

func addBackup(t *testing.T, to backup.ArchiveTarget, dir string) error {
	image, lock, err := store.OpenImage(dir)
	must(t, err)
	to.Keep = time.Hour
	_, err = to.Write(t.Context(), image, nil)
	return errors.Join(err, lock.Close())
}

func statOf(e store.Engine, name string) int64 {
	n, _ := strconv.ParseInt(maps.Collect(e.Stats(store.StatsGeneral))[name], 10, 64)
	return n
}

func await(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

func (r *rig) awaitArchive() {
	r.t.Helper()
	r.advance(time.Second)
	await(r.t, "the archive is up to date", func() bool { return statOf(r, "archive_lag_us") == 0 })
}

// moment returns a time that is well after the writes so far, and well before the next.
func (r *rig) moment() time.Time { return time.UnixMilli(r.millis.Add(10_000) - 5000) }

// archiveWrite sets the key k, and returns a moment after the archive has it.
func (r *rig) archiveWrite(value string) time.Time {
	must(r.t, r.Wait(r.set("k", value)))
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
	if must(t, err); !source.At.Time.IsZero() && reached.Time.After(source.At.Time) {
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

func TestArchiveFormat1(t *testing.T) {
	t.Parallel()
	large := strings.Repeat("large", 1000)
	fresh := store.Archive{Path: cmp.Or(*writeArchive, t.TempDir())}
	r := newRig(t, store.Options{})
	r.set("based", large)
	r.options.Archive = store.ArchiveOptions{To: fresh, Every: store.MinArchiveEvery}
	r.restart()
	r.awaitArchive()
	for i := range 1500 {
		r.set(fmt.Sprint("n", i), "1")
	}
	r.archiveWrite("kept")
	for _, request := range []rangeops.Request{
		{Interval: rangeops.Prefix([]byte("b")), Change: store.Change{Op: store.OpTouch, Expiry: 9e12}},
		{Interval: rangeops.Prefix([]byte("n")), Change: store.Change{Op: store.OpDelete}},
		{Interval: rangeops.Prefix([]byte("none")), Change: store.Change{Op: store.OpDelete}},
	} {
		_, err := rangeops.Apply(r, request, nil)
		must(t, err)
	}
	r.awaitArchive()
	beforeFlush := r.moment()
	await(t, "the items are counted", func() bool { return statOf(r, "curr_items") == 2 })
	_, err := r.Flush(0)
	must(t, err)
	r.archiveWrite("last")

	for _, a := range []store.Archive{fresh, {Path: "testdata/archives/1"}} {
		var events []string
		for _, e := range history(t, a)[0].Events {
			events = append(events, fmt.Sprint(e.Time.Unix()%1000, " ", e.Items, " ", e.Text))
		}
		if want := []string{`12 1 rtouch, from "b" up to "c"`, `12 1500 rdelete, from "n" up to "o"`, "23 2 flush_all"}; !slices.Equal(events, want) {
			t.Errorf("%s has the events %q", a, events)
		}
		expectItems(t, restoreItems(t, backup.Source{Archive: a, At: backup.Moment{Time: beforeFlush}}), map[string]archivedItem{"based": {large, 0, 9e12}, "k": {value: "kept"}})
		expectItems(t, restoreItems(t, backup.Source{Archive: a}), map[string]archivedItem{"k": {value: "last"}})
		for _, outside := range []time.Time{beforeFlush.Add(-time.Hour), beforeFlush.Add(time.Hour)} {
			if err := restoreError(t, a, outside); !errors.Is(err, backup.ErrOutside) || !strings.Contains(err.Error(), "which has 2027-01-1") {
				t.Errorf("%v gave %v", outside, err)
			}
		}
	}
}

func TestArchiveKeepsOnlyWhatItNeeds(t *testing.T) {
	t.Parallel()
	a, server := archiveOnS3(t)
	r := newArchivingRig(t, store.ArchiveOptions{To: a, Keep: 10 * time.Hour})
	var moments []time.Time
	for i := range 8 {
		moments = append(moments, r.archiveWrite(fmt.Sprint(i)))
		await(t, "there is a recent base", func() bool { return statOf(r, "archive_last_base_time") >= moments[i].Add(-11*time.Hour).Unix() })
		r.advance(4 * time.Hour)
	}
	r.archiveWrite("last")
	await(t, "the first base is gone", func() bool {
		all, err := backup.History(t.Context(), a, nil)
		return err == nil && all[0].Start.After(moments[1])
	})
	expectAt(t, a, backup.Moment{Time: moments[6]}, "6")

	// An archive that is full gets room in the same way.
	server.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		if r.Method == http.MethodPut {
			s3test.Refuse(w, http.StatusForbidden, "QuotaExceeded")
		}
		return r.Method == http.MethodPut
	}))
	must(t, r.Wait(r.set("k", "unsent")))
	await(t, "a failure is counted", func() bool {
		r.advance(time.Millisecond)
		return statOf(r, "archive_failures") > 0
	})
	r.advance(11 * time.Hour)
	await(t, "only the last base is left", func() bool {
		all, err := backup.History(t.Context(), a, nil)
		return err == nil && all[0].Bases == 1
	})
	server.Intercept.Store(nil)
	r.awaitArchive()
	expectAt(t, a, backup.Moment{}, "unsent")
}

func TestLatestStateOutlivesAnOlderSingleBackup(t *testing.T) {
	t.Parallel()
	a, dir, now := archiveInDir(t), t.TempDir(), time.Now().Add(-time.Hour)
	serve := func(dir, value string) {
		db := openArchiving(t, dir, a, now)
		(&rig{t: t, DB: db}).set("k", value)
		must(t, db.Close())
	}
	serve(dir, "early")
	must(t, addBackup(t, backup.ArchiveTarget{Archive: a}, dir))
	early := time.Now().Add(time.Minute)
	now = early.Add(time.Hour)
	serve(dir, "late")
	restored := t.TempDir()
	_, _, err := backup.Source{Archive: a, At: backup.Moment{Time: early}}.Restore(t.Context(), restored, nil)
	must(t, err)
	now = now.Add(2 * store.DefaultArchiveKeep)
	serve(restored, "other")
	expectAt(t, a, backup.Moment{Timeline: history(t, a)[0].Name}, "late")
}

func TestRestoresProgressReachesItsTotals(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r := newRig(t, store.Options{})
	for i := range 50 {
		r.set(fmt.Sprint(i), largeValue("k", 20_000))
	}
	r.options.Archive = store.ArchiveOptions{To: a, Every: store.MinArchiveEvery}
	r.options = r.options.WithSizes(0, 256<<10)
	r.restart()
	r.awaitArchive()
	r.archiveWrite("1")
	r.archiveWrite("2")
	totals, done := map[string]int64{}, map[string]int64{}
	source := backup.Source{Archive: a, Begin: func(phase string, bytes int64) { totals[phase] = bytes }}
	_, _, err := source.Restore(t.Context(), t.TempDir(), func(phase string, bytes int64) { done[phase] += bytes })
	must(t, err)
	for _, phase := range []string{"reading the base", "replaying the log"} {
		if done[phase] == 0 || done[phase] > totals[phase] || done[phase] < totals[phase]-512 { // a base's last object is not read
			t.Errorf("%s: %d bytes of %d", phase, done[phase], totals[phase])
		}
	}
}

func TestIdleStoreSendsNothing(t *testing.T) {
	t.Parallel()
	r := newArchivingRig(t, store.ArchiveOptions{To: archiveInDir(t)})
	r.archiveWrite("1")
	sent := statOf(r, "archive_sent_bytes")
	for range 20 {
		r.get("k")
		r.advance(24 * time.Minute)
		r.awaitArchive()
	}
	if now := statOf(r, "archive_sent_bytes"); now != sent || sent == 0 {
		t.Errorf("an idle store went from %d bytes sent to %d", sent, now)
	}
}

func TestArchiveKeepsTheOrderWhenTheClockGoesBack(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	first := r.archiveWrite("1")
	r.archiveWrite("2")
	r.advance(-3 * time.Hour)
	must(t, r.Wait(r.set("k", "3")))
	r.restart()
	must(t, errors.Join(r.Wait(r.set("k", "4")), r.Close()))
	expectAt(t, a, backup.Moment{Time: first}, "1")
	expectAt(t, a, backup.Moment{}, "4")
}

func TestWritesFollowTheirBaseWhenTheClockGoesBack(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r := newRig(t, store.Options{Archive: store.ArchiveOptions{To: a, Every: store.MinArchiveEvery}})
	r.awaitArchive()
	r.advance(-3 * time.Hour)
	for i := range 3 {
		sent := statOf(r, "archive_sent_bytes")
		must(t, r.Wait(r.set("k", fmt.Sprint(i))))
		await(t, "it is sent", func() bool { return statOf(r, "archive_sent_bytes") > sent })
	}
	expectAt(t, a, backup.Moment{}, "2")
}

func TestNewLeaderArchivesWritesWithTheirOwnTimes(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	leader := newSite(t, nil, false)
	archiving := func(s *site) { s.archive = store.ArchiveOptions{To: a, Every: time.Hour} }
	leader.reopen(archiving)
	leader.await("there is a base", func() bool { return statOf(leader, "archive_last_base_time") != 0 })
	successor := newSite(t, leader, true)
	successor.reopen(archiving)
	leader.set("k", "before")
	leader.reopen(archiving) // which sends that
	successor.await("it has that", func() bool { return successor.get("k") == "before" })
	must(t, successor.Close())
	leader.millis.Add(1000)
	leader.set("k", "missed")
	at := time.UnixMilli(leader.millis.Add(60_000) - 30_000)
	successor.open()
	successor.await("it takes over, as the only voter", func() bool {
		return leader.Promote(t.Context(), successor.options.Address) == nil && leader.Demote(t.Context(), leader.options.Address) == nil
	})
	successor.await("it writes", func() bool {
		_, err := successor.change(setChange("k", "after"))
		return err == nil
	})
	successor.await("it has found the timeline", func() bool { return statOf(successor, "archive_last_base_time") != 0 })
	must(t, errors.Join(successor.Close(), leader.Close()))
	expectAt(t, a, backup.Moment{Time: at}, "missed")
}

func TestFollowersLagShowsALeaderThatDoesNotArchive(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	archiving := func(s *site) { s.archive = store.ArchiveOptions{To: a, Every: store.MinArchiveEvery} }
	leader := newSite(t, nil, false)
	follower := newSite(t, leader, true)
	follower.reopen(archiving)
	leader.set("k", "v")
	leader.millis.Add(60_000)
	time.Sleep(300 * time.Millisecond) // in which the lag must not clear
	if lag := statOf(follower, "archive_lag_us"); lag != 60e6 {
		t.Errorf("the lag is %d µs", lag)
	}
	leader.reopen(archiving)
	follower.await("the lag clears", func() bool { return statOf(follower, "archive_lag_us") == 0 })
	leader.await("there is a base", func() bool { return statOf(leader, "archive_last_base_time") != 0 })
	expectAt(t, a, backup.Moment{}, "v")
}

func TestEncryptedArchiveNeedsItsIdentity(t *testing.T) {
	t.Parallel()
	key, err := age.GenerateX25519Identity()
	must(t, err)
	wrong, err := age.GenerateX25519Identity()
	must(t, err)
	a := store.Archive{Path: t.TempDir(), Recipients: key.Recipient().String()}
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	r.archiveWrite("1")
	r.restart()
	r.archiveWrite("private")
	for _, path := range objectsIn(t, a.Path, "Z") {
		if content, err := os.ReadFile(path); err != nil || !bytes.HasPrefix(content, []byte("age-encryption.org/v1\n")) {
			t.Errorf("%s is not encrypted (%v)", path, err)
		}
	}
	for _, a.Identities = range []string{"", wrong.String()} {
		if err := restoreError(t, a, time.Time{}); !errors.Is(err, backup.ErrNoIdentity) {
			t.Errorf("without the key: %v", err)
		}
	}
	a.Identities = key.String()
	if expectAt(t, a, backup.Moment{}, "private"); len(history(t, a)) != 1 {
		t.Error("the server could not go on without the key")
	}
	r.options.Archive.To.Recipients = wrong.Recipient().String()
	r.restart()
	r.archiveWrite("for another key")
	expectAt(t, store.Archive{Path: a.Path, Identities: wrong.String()}, backup.Moment{}, "for another key")
	must(t, r.Close())
	if r.options.Archive.To.Recipients = ""; !strings.Contains(fmt.Sprint(r.tryOpen()), "is encrypted") {
		t.Error("a server with no recipient was let in")
	}
	a.Recipients = key.String()
	if _, err := store.Open(t.TempDir(), store.Options{Archive: store.ArchiveOptions{To: a}}); err == nil || strings.Contains(err.Error(), key.String()[20:30]) {
		t.Errorf("a secret key as the recipient gave %v", err)
	}
}

func TestUnloggedChangesBeginANewTimeline(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	early, late := r.archiveWrite("early"), r.archiveWrite("late")
	r.archiveWrite("latest")
	archiving := r.options.Archive
	r.options.Archive = store.ArchiveOptions{}
	r.restart()
	r.set("k", "unarchived")
	r.options.Archive = archiving
	r.restart()
	r.awaitArchive()
	must(t, r.Close())
	expectAt(t, a, backup.Moment{}, "unarchived")
	expectAt(t, a, backup.Moment{Time: late}, "late")
	expectAt(t, a, backup.Moment{Timeline: history(t, a)[0].Name}, "latest")

	dir := t.TempDir()
	_, _, err := backup.Source{Archive: a, At: backup.Moment{Time: early}}.Restore(t.Context(), dir, nil)
	must(t, err)
	r.advance(2 * store.DefaultArchiveKeep) // which must not cost the later history
	db, err := store.Open(dir, r.options)
	must(t, err)
	r.DB = db
	r.awaitArchive()
	expectAt(t, a, backup.Moment{}, "early")
	must(t, r.Close())
	all := history(t, a)
	expectAt(t, a, backup.Moment{Timeline: all[len(all)-2].Name}, "unarchived")

	for path, want := range map[string]string{a.Path: "not an archive of this store", dir: "not an archive of this store", "": "inside the data directory"} {
		stranger := t.TempDir()
		r.options.Archive.To.Path = cmp.Or(path, stranger+"/archive")
		if _, err := store.Open(stranger, r.options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("archiving to %q gave %v", path, err)
		}
	}
}

func TestOtherThingsCalledArchiveAreNone(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"ARCHIVE", "ARCHIVE/log.0000000001"} {
		dir := t.TempDir()
		path = filepath.Join(dir, path)
		if must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte("of something else"), 0o600))); backup.IsArchive(dir) {
			t.Errorf("%s makes an archive", path)
		}
		db, err := store.Open(dir, store.Options{Memory: store.MinMemory})
		must(t, err)
		must(t, db.Close())
	}
}
