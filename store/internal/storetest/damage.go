package storetest

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Files returns the content of all but the ballast.
func Files(t testing.TB, fs vfs.FS, dir string) map[string]string {
	all := map[string]string{}
	names, err := fs.List(dir)
	must(t, err)
	for _, name := range names {
		name = path.Join(dir, name)
		if info, err := fs.Stat(name); err == nil && info.IsDir() && path.Base(name) != disk.BallastDir {
			maps.Copy(all, Files(t, fs, name))
		} else if err == nil && !info.IsDir() && path.Base(name) != "LOCK" {
			if content, err := disk.ReadFile(fs, name, 1<<30); !errors.Is(err, os.ErrNotExist) { // an open store removes files
				must(t, err)
				all[name] = string(content)
			}
		}
	}
	return all
}

// FlipBit damages one bit of a file.
func FlipBit(t testing.TB, fs vfs.FS, name string, offset, bit int) {
	content, err := disk.ReadFile(fs, name, 1<<30)
	must(t, err)
	content[offset] ^= 1 << bit
	f, err := fs.OpenReadWrite(name, vfs.WriteCategoryUnspecified) // in place, for those who have it open
	must(t, err)
	_, err = f.WriteAt(content[offset:offset+1], int64(offset))
	must(t, errors.Join(err, f.Sync(), f.Close()))
}

// Newest returns the file with the highest number among those that pass, and its size.
func (r *Rig) Newest(wanted func(name, content string) bool) (name string, size int) {
	all := Files(r.T, r.Disk, Dir)
	for _, candidate := range slices.Sorted(maps.Keys(all)) {
		if wanted(candidate, all[candidate]) {
			name = candidate
		}
	}
	return name, len(all[name])
}

// SpoilNewestTable flips a bit a third of the way into the newest table of items.
func (r *Rig) SpoilNewestTable() string {
	name, size := r.Newest(func(name, content string) bool { return disk.IsTable(name) && len(content) > 8<<10 })
	FlipBit(r.T, r.Disk, name, size/3, 0)
	return name
}

// PositionTable returns the newest of the small tables that hold the index's position in the log.
func PositionTable(all map[string]string) (name string) {
	for _, candidate := range slices.Sorted(maps.Keys(all)) {
		if disk.IsTable(candidate) && strings.Contains(all[candidate], "log") && len(all[candidate]) < 2<<10 {
			name = candidate
		}
	}
	return name
}

// ReportsLost reports whether a repair has named a key, or a range with it.
func ReportsLost(report, key string) bool {
	for _, m := range regexp.MustCompile(`keys (from|after) (the first|".*") (?:up )?to (the last|".*"), except`).FindAllStringSubmatch(report, -1) {
		from, _ := strconv.Unquote(m[2])
		if to, err := strconv.Unquote(m[3]); (key > from || key == from && m[1] == "from") && (err != nil || key <= to) {
			return true
		}
	}
	return strings.Contains(report, fmt.Sprintf("lost: the item %q", key))
}
