package store_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math/rand/v2"
	"path"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/repair"
)

// newest returns the file with the highest number among those that pass, and its size.
func (r *rig) newest(wanted func(name, content string) bool) (name string, size int) {
	all := files(r.t, r.disk, rigDir)
	for _, candidate := range slices.Sorted(maps.Keys(all)) {
		if wanted(candidate, all[candidate]) {
			name = candidate
		}
	}
	return name, len(all[name])
}

// spoilNewestTable flips a bit a third of the way into the newest table of items.
func (r *rig) spoilNewestTable() string {
	name, size := r.newest(func(name, content string) bool { return disk.IsTable(name) && len(content) > 8<<10 })
	flipBit(r.t, r.disk, name, size/3, 0)
	return name
}

// newTwoVersionRig has each key's older version in one table, and its later one in another.
func newTwoVersionRig(t *testing.T, keys int) *rig {
	r := newRig(t, store.Options{Memory: 64 << 20})
	random := rand.New(rand.NewPCG(1, 1))
	for _, version := range []string{"old", "new"} {
		for i := range keys {
			r.set(specimenKey(i), fmt.Sprintf("%s%x", version, random.Uint64()))
		}
		must(t, r.FlushMemtable())
		if version == "old" {
			must(t, r.Compact(t.Context(), store.Span{}))
		}
	}
	must(t, r.Close())
	return r
}

func TestRepairLosesOnlyTheKeysOfADamagedBlock(t *testing.T) {
	const keys = 2000
	r := newTwoVersionRig(t, keys)
	table := r.spoilNewestTable()
	damaged := files(t, r.disk, rigDir)[table]
	result, report := repairOn(t, r.disk, false)
	r.open()
	got, err := r.scanAll()
	must(t, err)
	for i := range keys {
		if value, has := got[specimenKey(i)]; has == reportsLost(report, specimenKey(i)) && !has || strings.HasPrefix(value, "old") {
			t.Fatalf("%s holds %q, and the report is:\n%s", specimenKey(i), value, report)
		}
	}
	if lost := keys - len(got); lost == 0 || lost > keys/10 || result.Items != uint64(len(got)) || !strings.Contains(report, "damaged file "+table) {
		t.Errorf("%d items are lost, %d are said to be kept, and the report is:\n%s", lost, result.Items, report)
	}
	aside := files(t, r.disk, result.SetAside)
	if aside[result.SetAside+"/pebble-"+path.Base(table)] != damaged || aside[result.SetAside+"/REPORT"] != report {
		t.Errorf("set aside: %v", slices.Sorted(maps.Keys(aside)))
	}
}

func TestRepairGoesOnAfterALostCommitAndGivesItsTime(t *testing.T) {
	r := newRig(t, store.Options{})
	for _, write := range [][2]string{{"a", "first"}, {"a", "spoiled"}, {"b", "later"}, {"c", "last"}} {
		r.advance(time.Second)
		must(t, r.Wait(r.set(write[0], write[1])))
	}
	r.kill()
	name, _ := r.newest(func(_, content string) bool { return strings.Contains(content, "spoiled") })
	flipBit(t, r.disk, name, strings.Index(files(t, r.disk, rigDir)[name], "spoiled"), 0)
	_, report := repairOn(t, r.disk, false)
	if want := "lost: writes from 2027-01-15T08:00:01.000Z to 2027-01-15T08:00:03.000Z"; !strings.Contains(report, want) {
		t.Errorf("the report is:\n%s", report)
	}
	r.open()
	r.expect("a", "first")
	r.expect("b", "later")
	r.expect("c", "last")
}

func TestRepairGivesNothingUpForAnErrorThatIsNotDamage(t *testing.T) {
	r := newTwoVersionRig(t, 1000)
	table := r.spoilNewestTable()
	before := files(t, r.disk, rigDir)
	other, _ := r.newest(func(name, content string) bool { return disk.IsTable(name) && len(content) > 8<<10 && name != table })
	for _, cause := range []error{syscall.EACCES, syscall.ENOSPC} {
		faulty := errorfs.Wrap(r.disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if errors.Is(cause, syscall.EACCES) && op.Path == other && op.Kind == errorfs.OpOpen ||
				errors.Is(cause, syscall.ENOSPC) && op.Kind == errorfs.OpFileWrite && disk.IsTable(op.Path) {
				return &fs.PathError{Op: "use", Path: op.Path, Err: cause}
			}
			return nil
		}))
		if _, err := repair.Run(t.Context(), repair.Config{FS: faulty, Dir: rigDir, Report: io.Discard, Progress: func(string, int64) {}, Now: time.Now()}); !errors.Is(err, cause) || !maps.Equal(before, files(t, r.disk, rigDir)) {
			t.Errorf("after %v, got %v", cause, err)
		}
	}
}

func TestRepairSurvivesPowerCuts(t *testing.T) {
	skipUnlessTorture(t)
	random := rand.New(rand.NewPCG(*tortureSeed, 0))
	s := newSpecimen(t, random, true, "/fast")
	r := s.rig(t)
	r.spoilNewestTable()
	var mu sync.Mutex
	var cuts []*vfs.MemFS
	_, want := repairOn(t, errorfs.Wrap(r.disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
		mu.Lock()
		defer mu.Unlock()
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			cuts = append(cuts, r.disk.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100 * random.IntN(2), RNG: random}))
		}
		return nil
	})), false)
	r.open()
	items, err := r.scanAll()
	must(t, err)
	refused := 0
	for i, cut := range cuts {
		r := newClosedRig(t, s.options)
		if r.disk = cut; disk.Exists(cut, rigDir+"/repaired") {
			if refused++; !strings.Contains(fmt.Sprint(r.tryOpen()), "run cairn repair again") {
				t.Fatalf("cut %d: a half-repaired directory was not refused", i)
			}
		}
		if result, report := repairOn(t, cut, false); result.Damaged && report != want {
			t.Fatalf("cut %d: the report is:\n%s\nwant:\n%s", i, report, want)
		}
		r.open()
		if got, err := r.scanAll(); err != nil || !maps.Equal(got, items) {
			t.Fatalf("cut %d: %d items of %d: %v", i, len(got), len(items), err)
		}
		must(t, r.Close())
	}
	if refused == 0 {
		t.Error("no cut fell while the files were being replaced")
	}
}

func TestRepairDoesNotGiveAnOldValueTheHeaderOfALostOne(t *testing.T) {
	r := newRig(t, store.Options{})
	for flags, value := range []string{"first", "spoiled"} {
		_, commit := r.write(store.Change{Op: store.OpSet, Key: []byte("k"), Value: []byte(strings.Repeat(value, 200)), Flags: uint32(flags)})
		must(t, r.Wait(commit))
	}
	_, commit := r.write(store.Change{Op: store.OpTouch, Key: []byte("k"), Expiry: r.Now() + 1e12})
	must(t, r.Wait(commit))
	r.kill()
	name, _ := r.newest(func(_, content string) bool { return strings.Contains(content, "spoiled") })
	flipBit(t, r.disk, name, strings.Index(files(t, r.disk, rigDir)[name], "spoiled"), 0)
	repairOn(t, r.disk, false)
	r.open()
	var it store.Item
	if _, err := r.Get([]byte("k"), &it); err != nil || !strings.HasPrefix(string(it.Value), "first") || it.Flags != 0 || it.CAS != 1 {
		t.Errorf("got %.10q with flags %d and CAS value %d: %v", it.Value, it.Flags, it.CAS, err)
	}
}

// newRigWithoutPosition is killed, with four segments to replay and a damaged position. The first of those
// segments overwrites one key and deletes another. It returns their paths.
func newRigWithoutPosition(t *testing.T) (r *rig, segments []string) {
	r = newRig(t, store.Options{SegmentSize: 4 << 10})
	r.set("overwritten", "old")
	r.set("deleted", "old")
	must(t, r.TrimLogs(t.Context()))
	r.set("overwritten", "new")
	r.write(store.Change{Op: store.OpDelete, Key: []byte("deleted")})
	for i := range 4 {
		must(t, r.Wait(r.set(fmt.Sprint("added", i), largeValue("v", 5000))))
	}
	r.kill()
	all := files(t, r.disk, rigDir)
	flipBit(t, r.disk, positionTable(all), 10, 0)
	return r, slices.DeleteFunc(slices.Sorted(maps.Keys(all)), func(name string) bool { return !isSegment(name) })
}

func TestRepairWithoutThePositionNamesAGapBeforeTheLog(t *testing.T) {
	r, segments := newRigWithoutPosition(t)
	must(t, r.disk.Remove(segments[0]))
	_, report := repairOn(t, r.disk, false)
	if !strings.Contains(report, segments[0]+" are missing") || !strings.Contains(report, "back as it was before") {
		t.Errorf("the report is:\n%s", report)
	}
	r.open()
	r.expect("added1", largeValue("v", 5000))
}

func TestRepairWithoutThePositionReplaysWhatTheIndexIsSureToLack(t *testing.T) {
	r, segments := newRigWithoutPosition(t)
	must(t, r.disk.Remove(segments[1]))
	_, report := repairOn(t, r.disk, false)
	if !strings.Contains(report, "missing file "+segments[1]) || !strings.Contains(report, "lost: writes") {
		t.Errorf("the report is:\n%s", report)
	}
	r.open()
	r.expect("overwritten", "new")
	r.expect("deleted", missing)
	r.expect("added1", missing)
	r.expect("added3", largeValue("v", 5000))
}
