package archive_test

import (
	"bytes"
	"cmp"
	"errors"
	"flag"
	"fmt"
	"maps"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"filippo.io/age"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
	"github.com/cairn-kv/cairn/store/internal/bucket/s3test"
	"github.com/cairn-kv/cairn/store/internal/storetest"
	"github.com/cairn-kv/cairn/store/internal/testhook"
)

var writeArchive = flag.String("write-archive", "", "write an archive in the current format to this new `path`")

func TestArchiveFormat1(t *testing.T) {
	t.Parallel()
	large := strings.Repeat("large", 1000)
	fresh := store.Archive{Path: cmp.Or(*writeArchive, t.TempDir())}
	r := newRig(t, store.Options{})
	r.Set("based", large)
	r.Options.Archive = store.ArchiveOptions{To: fresh, Every: store.MinArchiveEvery}
	r.Restart()
	r.awaitArchive()
	for i := range 1500 {
		r.Set(fmt.Sprint("n", i), "1")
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
	storetest.Await(t, "the items are counted, so that the flush need not count them", func() bool {
		stats := maps.Collect(r.Stats(store.StatsGeneral))
		return stats["curr_items"] == "2" && stats["count_exact"] == "1"
	})
	_, err := r.Flush(0)
	must(t, err)
	r.archiveWrite("last")

	for _, a := range []store.Archive{fresh, {Path: "testdata/formats/1"}} {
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
		storetest.Await(t, "there is a recent base", func() bool { return statOf(r, "archive_last_base_time") >= moments[i].Add(-11*time.Hour).Unix() })
		r.Advance(4 * time.Hour)
	}
	r.archiveWrite("last")
	storetest.Await(t, "the first base is gone", func() bool {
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
	must(t, r.Wait(r.Set("k", "unsent")))
	storetest.Await(t, "a failure is counted", func() bool {
		r.Advance(time.Millisecond)
		return statOf(r, "archive_failures") > 0
	})
	r.Advance(11 * time.Hour)
	storetest.Await(t, "only the last base is left", func() bool {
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
		rigOver(t, db).Set("k", value)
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
		r.Set(fmt.Sprint(i), strings.Repeat("k,", 10_000))
	}
	r.Options.Archive = store.ArchiveOptions{To: a, Every: store.MinArchiveEvery}
	testhook.Of(&r.Options).PartSize = 256 << 10
	r.Restart()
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
		r.Read("k")
		r.Advance(24 * time.Minute)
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
	r.Advance(-3 * time.Hour)
	must(t, r.Wait(r.Set("k", "3")))
	r.Restart()
	must(t, errors.Join(r.Wait(r.Set("k", "4")), r.Close()))
	expectAt(t, a, backup.Moment{Time: first}, "1")
	expectAt(t, a, backup.Moment{}, "4")
}

func TestWritesFollowTheirBaseWhenTheClockGoesBack(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r := newRig(t, store.Options{Archive: store.ArchiveOptions{To: a, Every: store.MinArchiveEvery}})
	r.awaitArchive()
	r.Advance(-3 * time.Hour)
	for i := range 3 {
		sent := statOf(r, "archive_sent_bytes")
		must(t, r.Wait(r.Set("k", fmt.Sprint(i))))
		storetest.Await(t, "it is sent", func() bool { return statOf(r, "archive_sent_bytes") > sent })
	}
	expectAt(t, a, backup.Moment{}, "2")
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
	r.Restart()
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
	expectAt(t, a, backup.Moment{}, "private")
	if len(history(t, a)) != 1 {
		t.Error("the server could not go on without the key")
	}
	r.Options.Archive.To.Recipients = wrong.Recipient().String()
	r.Restart()
	r.archiveWrite("for another key")
	expectAt(t, store.Archive{Path: a.Path, Identities: wrong.String()}, backup.Moment{}, "for another key")
	must(t, r.Close())
	r.Options.Archive.To.Recipients = ""
	if !strings.Contains(fmt.Sprint(r.TryOpen()), "is encrypted") {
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
	archiving := r.Options.Archive
	r.Options.Archive = store.ArchiveOptions{}
	r.Restart()
	r.Set("k", "unarchived")
	r.Options.Archive = archiving
	r.Restart()
	r.awaitArchive()
	must(t, r.Close())
	expectAt(t, a, backup.Moment{}, "unarchived")
	expectAt(t, a, backup.Moment{Time: late}, "late")
	expectAt(t, a, backup.Moment{Timeline: history(t, a)[0].Name}, "latest")

	dir := t.TempDir()
	_, _, err := backup.Source{Archive: a, At: backup.Moment{Time: early}}.Restore(t.Context(), dir, nil)
	must(t, err)
	r.Advance(2 * store.DefaultArchiveKeep) // which must not cost the later history
	db, err := store.Open(dir, r.Options)
	must(t, err)
	r.DB = db
	r.awaitArchive()
	expectAt(t, a, backup.Moment{}, "early")
	must(t, r.Close())
	all := history(t, a)
	expectAt(t, a, backup.Moment{Timeline: all[len(all)-2].Name}, "unarchived")

	for path, want := range map[string]string{a.Path: "not an archive of this store", dir: "not an archive of this store", "": "inside the data directory"} {
		stranger := t.TempDir()
		r.Options.Archive.To.Path = cmp.Or(path, stranger+"/archive")
		if _, err := store.Open(stranger, r.Options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("archiving to %q gave %v", path, err)
		}
	}
}

func TestOtherThingsCalledArchiveAreNone(t *testing.T) {
	t.Parallel()
	for _, path := range []string{"ARCHIVE", "ARCHIVE/log.0000000001"} {
		dir := t.TempDir()
		path = filepath.Join(dir, path)
		must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o700), os.WriteFile(path, []byte("of something else"), 0o600)))
		if backup.IsArchive(dir) {
			t.Errorf("%s makes an archive", path)
		}
		db, err := store.Open(dir, store.Options{Memory: store.MinMemory})
		must(t, err)
		must(t, db.Close())
	}
}
