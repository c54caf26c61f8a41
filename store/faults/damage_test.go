package faults_test

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

var damageRounds = flag.Int("torture.damage", 0, "how many directories to damage in every way")

// skipUnlessTorture is for a test that is slow with the race detector.
func skipUnlessTorture(t *testing.T) {
	if *damageRounds == 0 {
		t.Skip("make torture runs it")
	}
	t.Parallel()
}

// specimen is a directory with a history, and what it should hold.
type specimen struct {
	disk    *vfs.MemFS
	options store.Options
	items   map[string]string
	earlier map[string][]string // every value that a key has had
	cas     uint64              // the largest that was issued
}

const (
	specimenKeys = 1500
	lastKey      = "the last commit" // whose loss cannot be told from a crash
)

// newSpecimen has tables on several levels, values in several segments, and writes to replay.
func newSpecimen(t *testing.T, random *rand.Rand, killed bool, logDir string) *specimen {
	r := newRig(t, store.Options{SegmentSize: 32 << 10, LogDir: logDir})
	s := &specimen{options: r.Options, items: map[string]string{}, earlier: map[string][]string{}}
	for round := range 6 {
		for i := range specimenKeys / (1 + round) {
			key := storetest.SpecimenKey(random.IntN(specimenKeys))
			c := store.Change{Op: store.OpSet, Key: []byte(key), Value: fmt.Appendf(nil, "%d.%d.%x", round, i, random.Uint64())}
			switch _, has := s.items[key]; {
			case has && i%5 == 0:
				c.Op = store.OpDelete
				delete(s.items, key)
			case has && i%5 == 1:
				c.Op, c.Expiry = store.OpTouch, r.Now()+1e12
			case i%20 == 2:
				c.Value = bytes.Repeat(c.Value, 40)
			}
			if c.Op == store.OpSet {
				s.items[key], s.earlier[key] = string(c.Value), append(s.earlier[key], string(c.Value))
			}
			it, commit := r.Apply(c)
			s.cas = max(s.cas, it.CAS)
			if i%25 == 0 {
				r.Advance(time.Millisecond)
				must(t, r.Wait(commit))
			}
		}
		switch round {
		case 0:
			must(t, r.FlushMemtable())
			_, err := r.Flush(0)
			must(t, err)
			clear(s.items)
		case 2, 5:
			// Segments with no values so come between the others. The first ones are removed, and the last replayed.
			for i := range 300 {
				key := storetest.SpecimenKey(random.IntN(specimenKeys))
				s.items[key] = strings.Repeat(fmt.Sprint(i%10), 400)
				s.earlier[key] = append(s.earlier[key], s.items[key])
				must(t, r.Wait(r.Set(key, s.items[key])))
			}
			if round == 2 {
				must(t, r.TrimLogs(t.Context()))
				must(t, r.Compact(t.Context(), store.Span{To: []byte(storetest.SpecimenKey(specimenKeys / 2))}))
			}
		case 1, 3, 4:
			must(t, r.FlushMemtable())
		}
	}
	must(t, r.Wait(r.Set("before "+lastKey, "v")))
	must(t, r.Wait(r.Set(lastKey, "v")))
	if !killed {
		must(t, r.Close())
	}
	s.disk = r.Disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: random})
	return s
}

func (s *specimen) rig(t *testing.T) *rig {
	r := newClosedRig(t, s.options)
	r.Disk = s.disk.CrashClone(vfs.CrashCloneCfg{})
	return r
}

// spoil damages a file, and says how.
func spoil(t *testing.T, fs vfs.FS, random *rand.Rand, name, content, how string) string {
	used := len(strings.TrimRight(content, "\x00"))
	at := random.IntN(max(1, used))
	switch random.IntN(6) { // the ends are small, and matter most
	case 0:
		at %= 64
	case 1:
		at = max(0, used-1-at%300)
	}
	switch {
	case how == "remove" || used == 0:
		must(t, errors.Join(fs.Remove(name), disk.SyncDir(fs, path.Dir(name))))
		return "removed " + name
	case how == "truncate":
		must(t, disk.Replace(fs, name, []byte(content[:at])))
	default:
		storetest.FlipBit(t, fs, name, at, random.IntN(8))
	}
	return fmt.Sprintf("%s %s at %d of %d", how, name, at, used)
}

func expectNamed(t *testing.T, err error, spoiled ...string) {
	t.Helper()
	if !slices.ContainsFunc(spoiled, func(name string) bool { return isAbout(err, name) }) {
		t.Fatalf("the error is %q", err)
	}
}

// isAbout allows for damage that shows only in another file: a manifest that has lost its end
// asks for files that have rightly gone, and a lost LOGS hides those that it led to.
func isAbout(err error, name string) bool {
	text, base := err.Error(), path.Base(name)
	indirect := (strings.HasPrefix(base, "MANIFEST") || base == disk.LogsFile) && strings.Contains(text, "missing file")
	if kind, _, _ := strings.Cut(strings.TrimPrefix(base, "marker."), "."); strings.HasPrefix(base, "marker.") {
		base = "marker." + kind
	}
	if errors.Is(err, store.ErrNewerFormat) {
		return strings.Contains(text, base)
	}
	return (strings.Contains(text, base) || indirect) && errors.Is(err, store.ErrDamaged) &&
		strings.Contains(text, "cairn repair") && !strings.Contains(text, "carrier")
}

// holdsLog reports whether damage to a file can hide records of the log.
func holdsLog(name string) bool { return storetest.IsSegment(name) || path.Base(name) == disk.LogsFile }

// expectNoSilentLoss starts on a copy of a damaged disk.
func (s *specimen) expectNoSilentLoss(t *testing.T, damaged *vfs.MemFS, spoiled ...string) (refusal error) {
	r := newClosedRig(t, s.options)
	r.Disk = damaged.CrashClone(vfs.CrashCloneCfg{})
	before := storetest.Files(t, r.Disk, "/")
	if err := r.TryOpen(); err != nil {
		// Only the replay of a touch reads a block of items, and by then the start has begun to write.
		expectNamed(t, err, spoiled...)
		if !maps.Equal(before, storetest.Files(t, r.Disk, "/")) && !slices.ContainsFunc(spoiled, disk.IsTable) {
			t.Fatalf("the refused start has changed the directory: %v", err)
		}
		return err
	}
	failures := 0
	for i := 0; i < specimenKeys && failures < 10; i++ {
		var it store.Item
		key := storetest.SpecimenKey(i)
		want, has := s.items[key]
		if _, err := r.Get([]byte(key), &it); err != nil && !errors.Is(err, store.ErrNotFound) {
			expectNamed(t, err, spoiled...)
			failures++
		} else if has != (err == nil) || has && string(it.Value) != want {
			t.Fatalf("%s holds %.30q (%v), want %.30q", key, it.Value, err, want)
		}
	}
	if got, err := r.ScanAll(); err != nil {
		expectNamed(t, err, spoiled...)
	} else if !maps.Equal(got, s.items) {
		t.Fatalf("a scan shows %d items of %d, or wrong ones", len(got), len(s.items))
	}
	if it, _ := r.Apply(store.Change{Op: store.OpSet, Key: []byte("new")}); it.CAS <= s.cas {
		t.Fatalf("CAS value %d is issued again", it.CAS)
	}
	must(t, r.Close())
	return nil
}

// expectHonestRepair returns how many items a repair has lost or taken back.
func (s *specimen) expectHonestRepair(t *testing.T, r *rig, spoiled ...string) (wrong int) {
	before := storetest.Files(t, r.Disk, "/")
	foreseen, forecast := repairOn(t, r.Disk, true)
	if !maps.Equal(before, storetest.Files(t, r.Disk, "/")) {
		t.Fatal("a dry run has changed the directory")
	}
	result, report := repairOn(t, r.Disk, false)
	if foreseen.Items != result.Items || foreseen.Bytes != result.Bytes || forecast != report {
		t.Fatalf("a dry run kept %v and said:\n%s\nThe repair kept %v and said:\n%s", foreseen, forecast, result, report)
	}
	if !result.Damaged && !maps.Equal(before, storetest.Files(t, r.Disk, "/")) {
		t.Fatal("a repair that found nothing has changed the directory")
	}
	if again, report := repairOn(t, r.Disk, false); again.Damaged || again.Items != result.Items || again.Bytes != result.Bytes {
		t.Fatalf("a second repair kept %v of %v, and said:\n%s", again, result, report)
	}
	r.PowerCut()
	got, err := r.ScanAll()
	must(t, err)
	logSpoiled := slices.ContainsFunc(spoiled, holdsLog)
	mayBeBack := strings.Contains(report, "lost: writes") || strings.Contains(report, "warning: the list of") ||
		strings.Contains(report, "warning: the keys in") || logSpoiled && strings.Contains(report, "warning: the index's position")
	tablesUnknown := len(spoiled) > 1 && strings.Contains(report, "warning: the list of") // then so is the position
	if strings.Contains(report, "lost: writes") && !logSpoiled && !tablesUnknown {
		t.Fatalf("the log is sound, and the report is:\n%s", report)
	}
	for i := range specimenKeys {
		key := storetest.SpecimenKey(i)
		switch value, has := got[key]; {
		case value == s.items[key]:
			continue
		case has && (!mayBeBack || !slices.Contains(s.earlier[key], value)):
			t.Fatalf("%s is back as %.30q, and the report is:\n%s", key, value, report)
		case !has && !mayBeBack && !storetest.ReportsLost(report, key):
			t.Fatalf("%s is gone, and the report is:\n%s", key, report)
		}
		wrong++
	}
	if it, _ := r.Apply(store.Change{Op: store.OpSet, Key: []byte("new")}); it.CAS <= s.cas {
		t.Fatalf("CAS value %d is issued again", it.CAS)
	}
	must(t, r.Close())
	return wrong
}

// expectHonesty spoils files of a copy, each in its own way, and then starts and repairs that.
func (s *specimen) expectHonesty(t *testing.T, random *rand.Rand, spoiled, ways []string) {
	r := s.rig(t)
	all := storetest.Files(t, r.Disk, "/")
	for i, name := range spoiled {
		t.Log(spoil(t, r.Disk, random, name, all[name], ways[i]))
	}
	if errors.Is(s.expectNoSilentLoss(t, r.Disk, spoiled...), store.ErrNewerFormat) {
		return
	}
	// A manifest holds no items, and tables that are all there say the same as it did.
	wrong := s.expectHonestRepair(t, r, spoiled...)
	if wrong > 0 && !slices.ContainsFunc(spoiled, disk.IsTable) && !slices.ContainsFunc(spoiled, holdsLog) {
		t.Errorf("the repair has lost %d items", wrong)
	}
}

func TestDamageIsNeverSilentAndCanBeRepaired(t *testing.T) {
	skipUnlessTorture(t)
	ways := []string{"flip", "truncate", "remove"}
	for round := range *damageRounds {
		random := rand.New(rand.NewPCG(*tortureSeed, uint64(round)))
		s := newSpecimen(t, random, round%2 == 0, []string{"", "", "/fast"}[round%3])
		all := storetest.Files(t, s.disk, "/")
		names := slices.Sorted(maps.Keys(all))
		for _, name := range names {
			for _, how := range ways {
				t.Run(fmt.Sprint(round, " ", how, " ", path.Base(name)), func(t *testing.T) {
					s.expectHonesty(t, random, []string{name}, []string{how})
				})
			}
		}
		// Each file is then spoiled together with one or two others. Half of the time the position is among
		// them, since a repair must then judge the log without it.
		for i, name := range slices.Concat(names, names) {
			spoiled := []string{name, names[random.IntN(len(names))], names[random.IntN(len(names))]}[:2+random.IntN(2)]
			if i < len(names) {
				spoiled[1] = storetest.PositionTable(all)
			}
			slices.Sort(spoiled)
			spoiled = slices.Compact(spoiled)
			chosen := []string{ways[random.IntN(3)], ways[random.IntN(3)], ways[random.IntN(3)]}
			t.Run(fmt.Sprint(round, " several ", i), func(t *testing.T) { s.expectHonesty(t, random, spoiled, chosen) })
		}
	}
}

func TestRepairSurvivesPowerCuts(t *testing.T) {
	skipUnlessTorture(t)
	random := rand.New(rand.NewPCG(*tortureSeed, 0))
	s := newSpecimen(t, random, true, "/fast")
	r := s.rig(t)
	r.SpoilNewestTable()
	var mu sync.Mutex
	var cuts []*vfs.MemFS
	_, want := repairOn(t, errorfs.Wrap(r.Disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			cuts = append(cuts, r.Disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100 * random.IntN(2), RNG: random}))
		}
		return nil
	})), false)
	r.Open()
	items, err := r.ScanAll()
	must(t, err)
	refused := 0
	for i, cut := range cuts {
		r := newClosedRig(t, s.options)
		r.Disk = cut
		if disk.Exists(cut, storetest.Dir+"/repaired") {
			refused++
			if !strings.Contains(fmt.Sprint(r.TryOpen()), "run cairn repair again") {
				t.Fatalf("cut %d: a half-repaired directory was not refused", i)
			}
		}
		if result, report := repairOn(t, cut, false); result.Damaged && report != want {
			t.Fatalf("cut %d: the report is:\n%s\nwant:\n%s", i, report, want)
		}
		r.Open()
		if got, err := r.ScanAll(); err != nil || !maps.Equal(got, items) {
			t.Fatalf("cut %d: %d items of %d: %v", i, len(got), len(items), err)
		}
		must(t, r.Close())
	}
	if refused == 0 {
		t.Error("no cut fell while the files were being replaced")
	}
}
