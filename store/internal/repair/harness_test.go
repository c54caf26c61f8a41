package repair_test

import (
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"path"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/repair"
	"github.com/cairn-kv/cairn/store/internal/storetest"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// rig adds the helpers of this package's tests to the shared one.
type rig struct{ *storetest.Rig }

func newRig(t *testing.T, options store.Options) *rig { return &rig{storetest.NewRig(t, options)} }

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func isSegment(path string) bool {
	_, ok := wal.ParseName(filepath.Base(path))
	return ok && filepath.Base(filepath.Dir(path)) != "ballast"
}

// largeValue returns size bytes that differ for each name.
func largeValue(name string, size int) string {
	return strings.Repeat(name+",", size/len(name)+1)[:size]
}

// files returns the content of all but the ballast.
func files(t testing.TB, fs vfs.FS, dir string) map[string]string {
	all := map[string]string{}
	names, err := fs.List(dir)
	must(t, err)
	for _, name := range names {
		name = path.Join(dir, name)
		if info, err := fs.Stat(name); err == nil && info.IsDir() && path.Base(name) != disk.BallastDir {
			maps.Copy(all, files(t, fs, name))
		} else if err == nil && !info.IsDir() && path.Base(name) != "LOCK" {
			if content, err := disk.ReadFile(fs, name, 1<<30); !errors.Is(err, os.ErrNotExist) { // an open store removes files
				must(t, err)
				all[name] = string(content)
			}
		}
	}
	return all
}

func flipBit(t testing.TB, fs vfs.FS, name string, offset int) {
	content, err := disk.ReadFile(fs, name, 1<<30)
	must(t, err)
	content[offset] ^= 1
	f, err := fs.OpenReadWrite(name, vfs.WriteCategoryUnspecified) // in place, for those who have it open
	must(t, err)
	_, err = f.WriteAt(content[offset:offset+1], int64(offset))
	must(t, errors.Join(err, f.Sync(), f.Close()))
}

// newest returns the file with the highest number among those that pass, and its size.
func (r *rig) newest(wanted func(name, content string) bool) (name string, size int) {
	all := files(r.T, r.Disk, storetest.Dir)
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
	flipBit(r.T, r.Disk, name, size/3)
	return name
}

// newTwoVersionRig has each key's older version in one table, and its later one in another.
func newTwoVersionRig(t *testing.T, keys int) *rig {
	r := newRig(t, store.Options{Memory: 64 << 20})
	random := rand.New(rand.NewPCG(1, 1))
	for _, version := range []string{"old", "new"} {
		for i := range keys {
			r.Set(specimenKey(i), fmt.Sprintf("%s%x", version, random.Uint64()))
		}
		must(t, r.FlushMemtable())
		if version == "old" {
			must(t, r.Compact(t.Context(), store.Span{}))
		}
	}
	must(t, r.Close())
	return r
}

func specimenKey(i int) string { return fmt.Sprintf("key%05d", i) }

// scanAll returns the items of a specimen.
func (r *rig) scanAll() (map[string]string, error) {
	snapshot, _, err := r.Snapshot()
	must(r.T, err)
	all := map[string]string{}
	err = snapshot.Scan(store.Span{From: []byte("key"), To: []byte("kez")}, func(key []byte, it *store.Item) bool {
		all[string(key)] = string(it.Value)
		return true
	})
	must(r.T, snapshot.Close())
	return all, err
}

// positionTable returns the newest of the small tables that hold the index's position in the log.
func positionTable(all map[string]string) (name string) {
	for _, candidate := range slices.Sorted(maps.Keys(all)) {
		if disk.IsTable(candidate) && strings.Contains(all[candidate], "log") && len(all[candidate]) < 2<<10 {
			name = candidate
		}
	}
	return name
}

func repairOn(t *testing.T, fs vfs.FS) (repair.Result, string) {
	t.Helper()
	var report strings.Builder
	result, err := repair.Run(t.Context(), repair.Config{FS: fs, Dir: storetest.Dir, Report: &report, Progress: func(string, int64) {}, Now: time.Now()})
	must(t, err)
	return result, report.String()
}

// reportsLost reports whether a repair has named a key, or a range with it.
func reportsLost(report, key string) bool {
	for _, m := range regexp.MustCompile(`keys (from|after) (the first|".*") (?:up )?to (the last|".*"), except`).FindAllStringSubmatch(report, -1) {
		from, _ := strconv.Unquote(m[2])
		if to, err := strconv.Unquote(m[3]); (key > from || key == from && m[1] == "from") && (err != nil || key <= to) {
			return true
		}
	}
	return strings.Contains(report, fmt.Sprintf("lost: the item %q", key))
}
