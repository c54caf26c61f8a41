package archive_test

import (
	"errors"
	"fmt"
	"net/http"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"filippo.io/age"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
	"github.com/cairn-kv/cairn/store/internal/bucket/s3test"
	"github.com/cairn-kv/cairn/store/internal/storetest"
	"github.com/cairn-kv/cairn/store/internal/testhook"
)

// expectFault checks that both a check and a restore tell of one, and that the restore gives a value.
func expectFault(t *testing.T, a store.Archive, want, value string) {
	t.Helper()
	var checked, warned error
	for _, line := range history(t, a) {
		checked = errors.Join(checked, errors.Join(line.Faults...))
	}
	got := restoreItems(t, backup.Source{Archive: a, Warn: func(err error) { warned = errors.Join(warned, err) }})["k"].value
	if got != value || !strings.Contains(fmt.Sprint(checked), want) || !strings.Contains(fmt.Sprint(warned), want) {
		t.Errorf("restored %q, with the warning %v and the faults %v", got, warned, checked)
	}
}

func TestServerMakesUpForWhatItsArchiveLoses(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	r.archiveWrite("1")
	must(t, os.Rename(a.Path, filepath.Join(t.TempDir(), "gone")))
	r.archiveWrite("2")
	expectAt(t, a, backup.Moment{}, "2")
	if statOf(r, "archive_failures") == 0 || statOf(r, "archive_gaps") != 1 {
		t.Error("the loss is not in the statistics")
	}
	must(t, errors.Join(r.Close(), os.Remove(objectsIn(t, a.Path, "/000001")[0])))
	r.Open()
	r.archiveWrite("3")
	expectAt(t, a, backup.Moment{}, "3")
}

func TestServerMakesUpForAnArchiveThatVanishesDuringABase(t *testing.T) {
	t.Parallel()
	a, server := archiveOnS3(t)
	var emptied atomic.Bool
	server.Intercept.Store(new(func(_ http.ResponseWriter, r *http.Request) bool {
		if strings.HasSuffix(r.URL.Path, "/000002") && !emptied.Swap(true) {
			must(t, server.Empty())
		}
		return false
	}))
	r := newRig(t, store.Options{})
	r.Set("a", "1")
	r.Set("k", "2")
	r.Options.Archive = store.ArchiveOptions{To: a}
	testhook.Of(&r.Options).PartSize = 1
	r.Restart()
	r.awaitArchive()
	r.Restart()
	expectItems(t, restoreItems(t, backup.Source{Archive: a}), map[string]archivedItem{"a": {value: "1"}, "k": {value: "2"}})
	if !emptied.Load() {
		t.Error("the base had only one part")
	}
}

func TestBaseIsWholeOnlyOnceTheLogHasReachedIt(t *testing.T) {
	t.Parallel()
	a, server := archiveOnS3(t)
	r := newSizedRig(t, store.ArchiveOptions{To: a}, 1, 0)
	var sending sync.RWMutex
	var sent atomic.Pointer[string] // the stamp at which the latest piece ends
	var ahead atomic.Bool
	server.Intercept.Store(new(func(_ http.ResponseWriter, r *http.Request) bool {
		stamp := regexp.MustCompile(`([0-9a-f]{16})\.[0-9a-f]{16}(/\d+\.last)?$`).FindStringSubmatch(r.URL.Path)
		switch {
		case r.Method != http.MethodPut || stamp == nil:
		case stamp[2] != "":
			ahead.CompareAndSwap(false, stamp[1] > *sent.Load())
		default:
			sending.RLock()
			defer sending.RUnlock()
			time.Sleep(200 * time.Millisecond) // so that a base would come first
			sent.Store(&stamp[1])
		}
		return false
	}))
	sending.Lock()
	for i := range 9 { // a backlog of several pieces
		must(t, r.Wait(r.Set("k", strings.Repeat(fmt.Sprint(i), 1<<20))))
	}
	must(t, r.Wait(r.Set("k", "small")))
	first := statOf(r, "archive_last_base_time")
	r.Advance(time.Minute)
	sending.Unlock()
	storetest.Await(t, "there is another base", func() bool { return statOf(r, "archive_last_base_time") > first })
	if ahead.Load() {
		t.Error("a base was finished before its log")
	}
}

func TestLossOfTheLogBeforeABaseIsNamed(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r := newArchivingRig(t, store.ArchiveOptions{To: a, Keep: time.Hour})
	r.archiveWrite("1")
	lost := r.archiveWrite("2")
	r.Advance(time.Hour)
	storetest.Await(t, "there is another base", func() bool { return statOf(r, "archive_last_base_time") > lost.Unix() })
	pieces := objectsIn(t, a.Path, "/log/")
	must(t, errors.Join(r.Close(), os.Remove(pieces[len(pieces)-1])))
	for _, err := range []error{restoreError(t, a, lost), errors.Join(history(t, a)[0].Faults...)} {
		if !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), "the log before") {
			t.Errorf("got %v", err)
		}
	}
	expectAt(t, a, backup.Moment{}, "2")
}

func TestArchiveTellsOfALostMarkerOrBase(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	r.archiveWrite("old")
	archiving := r.Options.Archive
	for _, r.Options.Archive = range []store.ArchiveOptions{{}, archiving} {
		r.Restart()
	}
	r.archiveWrite("new")
	must(t, errors.Join(r.Close(), os.Remove(filepath.Join(a.Path, "ARCHIVE"))))
	expectFault(t, a, "ARCHIVE is missing", "new")
	if !backup.IsArchive(a.Path) {
		t.Error("it does not pass for an archive")
	}
	must(t, os.Remove(objectsIn(t, a.Path, ".last")[1]))
	expectFault(t, a, "cannot be restored", "old")
}

func TestServerMakesItsArchivesMarkerAgain(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	marker := filepath.Join(a.Path, "ARCHIVE")
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	whole, err := os.ReadFile(marker)
	must(t, err)
	r.archiveWrite("before")
	must(t, errors.Join(r.Close(), os.Remove(marker)))
	if err := newClosedRig(t, r.Options).TryOpen(); !strings.Contains(fmt.Sprint(err), "not an archive of this store") {
		t.Fatalf("another store's start gave %v", err)
	}
	for _, fault := range []string{"missing", "damaged"} {
		r.Open()
		r.archiveWrite(fault)
		if made, err := os.ReadFile(marker); err != nil || string(made) != string(whole) || len(history(t, a)) != 1 {
			t.Errorf("a marker that was %s became %q (%v), with %d timelines", fault, made, err, len(history(t, a)))
		}
		expectAt(t, a, backup.Moment{}, fault)
		must(t, errors.Join(r.Close(), os.WriteFile(marker, whole[:len(whole)/2], 0o600)))
	}
}

func TestArchiveThatHasLostItsMarkerStaysEncrypted(t *testing.T) {
	t.Parallel()
	key, err := age.GenerateX25519Identity()
	must(t, err)
	a := store.Archive{Path: t.TempDir(), Recipients: key.Recipient().String()}
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	must(t, errors.Join(r.Close(), os.Remove(filepath.Join(a.Path, "ARCHIVE"))))
	r.Options.Archive.To.Recipients = ""
	if !strings.Contains(fmt.Sprint(r.TryOpen()), "is encrypted") {
		t.Error("a server with no recipient was let in")
	}
}

// twins returns two running copies of a store, which go on from the same piece of its archive.
func twins(t *testing.T, a store.Archive, every time.Duration) (r, twin *rig) {
	r = newArchivingRig(t, store.ArchiveOptions{To: a})
	r.archiveWrite("1")
	must(t, r.Close())
	r.Options.Archive.Every = every
	twin = newClosedRig(t, r.Options)
	twin.Disk = r.Disk.CrashClone(vfs.CrashCloneCfg{})
	found := make(chan struct{})
	defer close(found)
	r.SetHook(func(errorfs.Op) error {
		if calledBy("(*sender).read") { // or it might send a piece before its twin has looked
			<-found
		}
		return nil
	})
	defer r.SetHook(nil)
	for _, each := range []*rig{r, twin} {
		each.Millis.Store(r.moment().UnixMilli())
		each.Open()
		storetest.Await(t, "it has found the timeline", func() bool { return statOf(each, "archive_last_base_time") != 0 })
	}
	return r, twin
}

func TestArchiveTellsOfTwoWriters(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r, twin := twins(t, a, time.Hour)
	must(t, errors.Join(r.Wait(r.Set("k", "first")), r.Close()))
	twin.Advance(time.Minute)
	must(t, errors.Join(twin.Wait(twin.Set("k", "second")), twin.Close()))
	expectFault(t, a, "two servers have written", "second")
}

func TestTwoWritersNoticeEachOtherAndPart(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r, twin := twins(t, a, time.Second)
	for round := 0; statOf(r, "archive_gaps") == 0 || statOf(twin, "archive_gaps") == 0; round++ {
		for _, each := range []*rig{r, twin} {
			each.Advance(6 * time.Minute)
			each.archiveWrite(fmt.Sprint(round))
		}
		if round > 10 {
			t.Fatal("they go on sharing a timeline")
		}
	}
	r.archiveWrite("one")
	twin.archiveWrite("other")
	var values []string
	for _, line := range history(t, a)[1:] {
		values = append(values, restoreItems(t, backup.Source{Archive: a, At: backup.Moment{Timeline: line.Name}})["k"].value)
	}
	slices.Sort(values)
	if !slices.Equal(values, []string{"one", "other"}) || statOf(r, "archive_failures") == 0 {
		t.Errorf("the new timelines end with %q, after %d failures", values, statOf(r, "archive_failures"))
	}

	// Each goes on hearing of the other.
	failures := statOf(r, "archive_failures")
	storetest.Await(t, "it sees the other's timeline grow", func() bool {
		for _, each := range []*rig{twin, r} {
			each.Advance(6 * time.Minute)
			each.archiveWrite("more")
		}
		return statOf(r, "archive_failures") > failures
	})
}

func TestOldDirectoryDoesNotBecomeAnArchivesLatestState(t *testing.T) {
	t.Parallel()
	a, server := archiveOnS3(t)
	dir, earlierRun, restored := t.TempDir(), t.TempDir(), t.TempDir()
	db := openArchiving(t, dir, a, time.Now().Add(-time.Hour))
	for range 20 { // so that its stamp has a higher number than any later one
		must(t, db.Wait(rigOver(t, db).Set("k", "earlier run")))
	}
	must(t, errors.Join(db.Close(), os.CopyFS(earlierRun, os.DirFS(dir))))
	for _, dir = range []string{restored, t.TempDir()} {
		_, _, err := backup.Source{Archive: a}.Restore(t.Context(), dir, nil)
		must(t, err)
	}
	db = openArchiving(t, dir, a, time.Now())
	checkpoint, remove, err := db.Checkpoint(t.Context())
	must(t, err)
	behind := t.TempDir()
	must(t, errors.Join(os.CopyFS(behind, os.DirFS(checkpoint)), remove()))
	rigOver(t, db).Set("k", "new")
	must(t, db.Close())

	to := backup.ArchiveTarget{Archive: a}
	expectRefusals := func(reasons map[string]string) {
		t.Helper()
		for stale, want := range reasons {
			if err := addBackup(t, to, stale); !errors.Is(err, backup.ErrStale) || !strings.Contains(err.Error(), want) {
				t.Fatalf("got %v, want %q", err, want)
			}
		}
	}
	expectRefusals(map[string]string{earlierRun: "cannot tell", restored: "cannot tell", behind: "has later writes"})
	must(t, addBackup(t, backup.ArchiveTarget{Archive: a, Live: true}, behind))
	expectAt(t, a, backup.Moment{}, "new")

	var refused atomic.Bool // with an error that the library does not try again
	server.Intercept.Store(new(func(w http.ResponseWriter, r *http.Request) bool {
		first := r.Method == http.MethodPut && !refused.Swap(true)
		if first {
			s3test.Refuse(w, http.StatusBadRequest, "BadDigest")
		}
		return first
	}))
	must(t, addBackup(t, to, dir))
	expectRefusals(map[string]string{earlierRun: "cannot tell", restored: "cannot tell", behind: "has later writes"})
	expectAt(t, a, backup.Moment{}, "new")
	must(t, addBackup(t, backup.ArchiveTarget{Archive: a, Force: true}, earlierRun))
	expectAt(t, a, backup.Moment{}, "earlier run")
	must(t, addBackup(t, to, restored)) // since single backups have now taken the server's place
	must(t, addBackup(t, backup.ArchiveTarget{Archive: a, Force: true}, behind))
	expectAt(t, a, backup.Moment{}, "earlier run")

	key, err := age.GenerateX25519Identity()
	must(t, err)
	to.Archive.Recipients = key.Recipient().String()
	if !strings.Contains(fmt.Sprint(addBackup(t, to, dir)), "is not encrypted") {
		t.Error("an encrypted copy was let into a plain archive")
	}
}

func TestStopTriesAFailingArchiveOnceMore(t *testing.T) {
	t.Parallel()
	a, server := archiveOnS3(t)
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	r.archiveWrite("1")
	server.Intercept.Store(new(func(w http.ResponseWriter, _ *http.Request) bool {
		s3test.Refuse(w, http.StatusForbidden, "AccessDenied")
		return true
	}))
	for restart := range 2 { // first as it sends, and then as it connects
		if restart == 1 {
			r.Restart()
		}
		must(t, r.Wait(r.Set("k", "2")))
		storetest.Await(t, "it has failed twice", func() bool { return statOf(r, "archive_failures") >= 2 })
	}
	server.Intercept.Store(nil)
	must(t, r.Close())
	expectAt(t, a, backup.Moment{}, "2")
}

func TestArchiveThatHangsHoldsNothingUp(t *testing.T) {
	t.Parallel()
	a, server := archiveOnS3(t)
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	hanging, answer := make(chan struct{}, 1), make(chan struct{})
	server.Intercept.Store(new(func(http.ResponseWriter, *http.Request) bool {
		select {
		case hanging <- struct{}{}:
		default:
		}
		<-answer
		return false
	}))
	must(t, r.Wait(r.Set("k", "first")))
	<-hanging
	for i := range 200 {
		must(t, r.Wait(r.Set("k", fmt.Sprint(i))))
	}
	r.Advance(time.Second)
	if statOf(r, "archive_lag_us") == 0 {
		t.Error("the archive passes for up to date")
	}
	r.killArchiver()
	must(t, r.Close())
	close(answer)
	r.Open()
	r.awaitArchive()
	expectAt(t, a, backup.Moment{}, "199")
	if len(history(t, a)) != 1 {
		t.Error("the archive has a gap")
	}
}

func TestRestoreCancelsAFlushThatHistoryListsLater(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	r.Set("k", "1")
	c, err := r.Flush(r.Now() + 1000)
	must(t, errors.Join(err, r.Wait(c)))
	r.moment()
	r.archiveWrite("2")
	before := backup.Source{Archive: a, At: backup.Moment{Time: history(t, a)[0].Events[0].Time.Add(-time.Millisecond)}}
	dir := t.TempDir()
	_, _, err = before.Restore(t.Context(), dir, nil)
	must(t, errors.Join(err, r.Close()))
	r.DB, err = store.Open(dir, store.Options{Clock: r.Options.Clock})
	must(t, err)
	r.Expect("k", "1")
}

func TestArchiveNamesDamageAndRestoresWhatCameBefore(t *testing.T) {
	t.Parallel()
	a := archiveInDir(t)
	r := newArchivingRig(t, store.ArchiveOptions{To: a})
	r.archiveWrite("1")
	r.archiveWrite("2")
	r.archiveWrite("3")
	must(t, r.Close())
	pieces := objectsIn(t, a.Path, "/log/")
	victim := pieces[len(pieces)-2]
	content, err := os.ReadFile(victim)
	must(t, err)
	other, err := os.ReadFile(pieces[len(pieces)-1])
	must(t, err)
	flipped := slices.Clone(content)
	flipped[len(flipped)/2] ^= 1
	for _, bad := range [][]byte{flipped, content[:len(content)-1], {}, other, nil} {
		name := filepath.Base(victim)
		must(t, os.WriteFile(victim, bad, 0o600))
		if bad == nil {
			must(t, os.Remove(victim))
			name = name[strings.LastIndex(name, "-")+1:] // all that the next piece tells of it
		}
		refusal := restoreError(t, a, time.Time{})
		for _, err := range []error{refusal, errors.Join(history(t, a)[0].Faults...)} {
			if !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), name) {
				t.Fatalf("with %d bytes of %s: %v", len(bad), name, err)
			}
		}
		good, err := time.Parse(time.RFC3339, regexp.MustCompile(`up to (\S+) can still`).FindStringSubmatch(refusal.Error())[1])
		must(t, err)
		expectAt(t, a, backup.Moment{Time: good}, "1")
	}
}

func TestUnreachableArchiveCatchesUpOrHasAGap(t *testing.T) {
	t.Parallel()
	a, server := archiveOnS3(t)
	const backlog = 512 << 10
	r := newArchivingRig(t, store.ArchiveOptions{To: a, Backlog: backlog})
	for gaps, writes := range []int{500, 6000} {
		before, failures := r.archiveWrite("before"), statOf(r, "archive_failures")
		server.Intercept.Store(new(func(w http.ResponseWriter, _ *http.Request) bool {
			s3test.Refuse(w, http.StatusForbidden, "QuotaExceeded")
			return true
		}))
		must(t, r.Wait(r.Set("k", "during")))
		during := r.moment()
		storetest.Await(t, "a failure is counted", func() bool { return statOf(r, "archive_failures") > failures })
		for i := range writes {
			r.Set(fmt.Sprint("f", i%50), strings.Repeat("v", 200))
			if i%200 == 0 {
				must(t, r.FlushMemtable())
			}
		}
		if lag, held := statOf(r, "archive_lag_us"), statOf(r, "archive_backlog_bytes"); lag < 5e6 || held > backlog {
			t.Errorf("the lag is %d µs, and the backlog %d bytes", lag, held)
		}
		r.moment()
		server.Intercept.Store(nil)
		r.archiveWrite("after")
		if all := history(t, a); len(all) != 1+gaps || statOf(r, "archive_gaps") != int64(gaps) {
			t.Fatalf("after %d writes there are %d gaps, and %+v", writes, statOf(r, "archive_gaps"), all)
		}
		expectAt(t, a, backup.Moment{}, "after")
		expectAt(t, a, backup.Moment{Time: before}, "before")
		if gaps == 0 {
			expectAt(t, a, backup.Moment{Time: during}, "during")
		} else if err := restoreError(t, a, during.Add(6*time.Second)); !errors.Is(err, backup.ErrOutside) {
			t.Errorf("a time in the gap gave %v", err)
		}
	}
}

func TestBaseThatIsNotListedIsAFailure(t *testing.T) {
	t.Parallel()
	a, server := archiveOnS3(t)
	server.Intercept.Store(new(func(_ http.ResponseWriter, r *http.Request) bool {
		if r.URL.Query().Has("list-type") {
			r.URL.RawQuery = "list-type=2&prefix=elsewhere"
		}
		return false
	}))
	r := newRig(t, store.Options{Archive: store.ArchiveOptions{To: a}})
	storetest.Await(t, "a failure is counted", func() bool { return statOf(r, "archive_failures") > 0 })
	r.Advance(time.Second)
	if statOf(r, "archive_lag_us") == 0 {
		t.Error("the archive passes for up to date")
	}
	server.Intercept.Store(nil)
	r.awaitArchive()
}
