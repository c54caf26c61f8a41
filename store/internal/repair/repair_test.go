package repair_test

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/repair"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func TestRepairLosesOnlyTheKeysOfADamagedBlock(t *testing.T) {
	t.Parallel()
	const keys = 2000
	r := &rig{storetest.NewTwoVersionRig(t, keys)}
	table := r.SpoilNewestTable()
	damaged := storetest.Files(t, r.Disk, storetest.Dir)[table]
	result, report := repairOn(t, r.Disk)
	r.Open()
	got, err := r.ScanAll()
	must(t, err)
	for i := range keys {
		if value, has := got[storetest.SpecimenKey(i)]; has == storetest.ReportsLost(report, storetest.SpecimenKey(i)) && !has || strings.HasPrefix(value, "old") {
			t.Fatalf("%s holds %q, and the report is:\n%s", storetest.SpecimenKey(i), value, report)
		}
	}
	if lost := keys - len(got); lost == 0 || lost > keys/10 || result.Items != uint64(len(got)) || !strings.Contains(report, "damaged file "+table) {
		t.Errorf("%d items are lost, %d are said to be kept, and the report is:\n%s", lost, result.Items, report)
	}
	aside := storetest.Files(t, r.Disk, result.SetAside)
	if aside[result.SetAside+"/pebble-"+path.Base(table)] != damaged || aside[result.SetAside+"/REPORT"] != report {
		t.Errorf("set aside: %v", slices.Sorted(maps.Keys(aside)))
	}
}

func TestRepairGoesOnAfterALostCommitAndGivesItsTime(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	for _, write := range [][2]string{{"a", "first"}, {"a", "spoiled"}, {"b", "later"}, {"c", "last"}} {
		r.Advance(time.Second)
		must(t, r.Wait(r.Set(write[0], write[1])))
	}
	r.Kill()
	name, _ := r.Newest(func(_, content string) bool { return strings.Contains(content, "spoiled") })
	storetest.FlipBit(t, r.Disk, name, strings.Index(storetest.Files(t, r.Disk, storetest.Dir)[name], "spoiled"), 0)
	_, report := repairOn(t, r.Disk)
	if want := "lost: writes from 2027-01-15T08:00:01.000Z to 2027-01-15T08:00:03.000Z"; !strings.Contains(report, want) {
		t.Errorf("the report is:\n%s", report)
	}
	r.Open()
	r.Expect("a", "first")
	r.Expect("b", "later")
	r.Expect("c", "last")
}

func TestRepairGivesNothingUpForAnErrorThatIsNotDamage(t *testing.T) {
	t.Parallel()
	r := &rig{storetest.NewTwoVersionRig(t, 1000)}
	table := r.SpoilNewestTable()
	before := storetest.Files(t, r.Disk, storetest.Dir)
	other, _ := r.Newest(func(name, content string) bool { return disk.IsTable(name) && len(content) > 8<<10 && name != table })
	for _, cause := range []error{syscall.EACCES, syscall.ENOSPC} {
		faulty := errorfs.Wrap(r.Disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if errors.Is(cause, syscall.EACCES) && op.Path == other && op.Kind == errorfs.OpOpen ||
				errors.Is(cause, syscall.ENOSPC) && op.Kind == errorfs.OpFileWrite && disk.IsTable(op.Path) {
				return &fs.PathError{Op: "use", Path: op.Path, Err: cause}
			}
			return nil
		}))
		if _, err := repair.Run(t.Context(), repair.Config{FS: faulty, Dir: storetest.Dir, Report: io.Discard, Progress: func(string, int64) {}, Now: time.Now()}); !errors.Is(err, cause) || !maps.Equal(before, storetest.Files(t, r.Disk, storetest.Dir)) {
			t.Errorf("after %v, got %v", cause, err)
		}
	}
}

func TestRepairDoesNotGiveAnOldValueTheHeaderOfALostOne(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	for flags, value := range []string{"first", "spoiled"} {
		_, commit := r.Apply(store.Change{Op: store.OpSet, Key: []byte("k"), Value: []byte(strings.Repeat(value, 200)), Flags: uint32(flags)})
		must(t, r.Wait(commit))
	}
	_, commit := r.Apply(store.Change{Op: store.OpTouch, Key: []byte("k"), Expiry: r.Now() + 1e12})
	must(t, r.Wait(commit))
	r.Kill()
	name, _ := r.Newest(func(_, content string) bool { return strings.Contains(content, "spoiled") })
	storetest.FlipBit(t, r.Disk, name, strings.Index(storetest.Files(t, r.Disk, storetest.Dir)[name], "spoiled"), 0)
	repairOn(t, r.Disk)
	r.Open()
	var it store.Item
	if _, err := r.Get([]byte("k"), &it); err != nil || !strings.HasPrefix(string(it.Value), "first") || it.Flags != 0 || it.CAS != 1 {
		t.Errorf("got %.10q with flags %d and CAS value %d: %v", it.Value, it.Flags, it.CAS, err)
	}
}

// newRigWithoutPosition is killed, with four segments to replay and a damaged position. The first of those
// segments overwrites one key and deletes another. It returns their paths.
func newRigWithoutPosition(t *testing.T) (r *rig, segments []string) {
	r = newRig(t, store.Options{SegmentSize: 4 << 10})
	r.Set("overwritten", "old")
	r.Set("deleted", "old")
	must(t, r.TrimLogs(t.Context()))
	r.Set("overwritten", "new")
	r.Apply(store.Change{Op: store.OpDelete, Key: []byte("deleted")})
	for i := range 4 {
		must(t, r.Wait(r.Set(fmt.Sprint("added", i), storetest.LargeValue("v", 5000))))
	}
	r.Kill()
	all := storetest.Files(t, r.Disk, storetest.Dir)
	storetest.FlipBit(t, r.Disk, storetest.PositionTable(all), 10, 0)
	return r, slices.DeleteFunc(slices.Sorted(maps.Keys(all)), func(name string) bool { return !storetest.IsSegment(name) })
}

func TestRepairWithoutThePositionNamesAGapBeforeTheLog(t *testing.T) {
	t.Parallel()
	r, segments := newRigWithoutPosition(t)
	must(t, r.Disk.Remove(segments[0]))
	_, report := repairOn(t, r.Disk)
	if !strings.Contains(report, segments[0]+" are missing") || !strings.Contains(report, "back as it was before") {
		t.Errorf("the report is:\n%s", report)
	}
	r.Open()
	r.Expect("added1", storetest.LargeValue("v", 5000))
}

func TestRepairWithoutThePositionReplaysWhatTheIndexIsSureToLack(t *testing.T) {
	t.Parallel()
	r, segments := newRigWithoutPosition(t)
	must(t, r.Disk.Remove(segments[1]))
	_, report := repairOn(t, r.Disk)
	if !strings.Contains(report, "missing file "+segments[1]) || !strings.Contains(report, "lost: writes") {
		t.Errorf("the report is:\n%s", report)
	}
	r.Open()
	r.Expect("overwritten", "new")
	r.Expect("deleted", storetest.Missing)
	r.Expect("added1", storetest.Missing)
	r.Expect("added3", storetest.LargeValue("v", 5000))
}

// The original may be serving. It would go on writing to a file that had been replaced, and a link
// would share its later writes and its owner. A link counts as a write here.
func TestRepairOnlyReadsTheLogFolder(t *testing.T) {
	t.Parallel()
	const copied = "/copy"
	for _, dir := range []string{copied, storetest.Dir} {
		r := newRig(t, store.Options{LogDir: "/fast"})
		must(t, r.Wait(r.Set("damaged", storetest.LargeValue("damaged", 3000))))
		must(t, r.Wait(r.Set("k", storetest.LargeValue("v", 5000))))
		r.Kill()
		storetest.FlipBit(t, r.Disk, slices.Max(slices.Collect(maps.Keys(storetest.Files(t, r.Disk, "/fast")))), 1000, 0)
		_, err := vfs.Clone(r.Disk, r.Disk, storetest.Dir, copied)
		must(t, err)
		watched := errorfs.Wrap(r.Disk, errorfs.InjectorFunc(func(op errorfs.Op) error {
			if strings.HasPrefix(op.Path, "/fast") && op.Kind.ReadOrWrite() == errorfs.OpIsWrite && op.Kind != errorfs.OpFileClose {
				t.Errorf("the repair of %s writes to %s", dir, op.Path)
			}
			return nil
		}))
		result, err := repair.Run(t.Context(), repair.Config{FS: watched, Dir: dir, Report: io.Discard, Progress: func(string, int64) {}, Now: time.Now()})
		if err != nil || !result.Damaged || result.Items != 1 {
			t.Errorf("the repair of %s gives %+v (%v)", dir, result, err)
		}
	}
}
