package repair

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

const (
	// resultFile has the counts, and the name of the folder in disk.DamagedDir.
	resultFile = "RESULT"

	// asideDir becomes that folder, and oldDir takes what the new directory replaces.
	asideDir = "aside"
	oldDir   = "old"
)

// commit adds the damaged files to the new directory, and renames it.
func (j *job) commit(staging string) error {
	fs := j.FS
	aside := fs.PathJoin(staging, asideDir)
	if err := cmp.Or(disk.MakeDir(fs, aside), disk.MakeDir(fs, fs.PathJoin(staging, oldDir))); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(j.image)) {
		if j.report.setAside[j.image[name]] {
			if err := vfs.LinkOrCopy(fs, j.image[name], fs.PathJoin(aside, strings.ReplaceAll(name, "/", "-"))); err != nil && !errors.Is(err, syscall.EIO) { // a file under -G is copied, and stays there too
				return err
			}
		}
	}
	if err := disk.Copy(fs, fs.PathJoin(staging, reportFile), fs.PathJoin(aside, reportFile)); err != nil {
		return err
	}
	name := j.Now.UTC().Format("20060102T150405Z")
	for disk.Exists(fs, j.path(disk.DamagedDir, name)) {
		name += "+"
	}
	if err := datadir.CheckBeforeWriting(fs, staging, datadir.FormatVersion); err != nil {
		return fmt.Errorf("the repaired copy is no good, so the disk may be failing: %w", err)
	}
	if err := disk.Replace(fs, fs.PathJoin(staging, resultFile), fmt.Appendln(nil, j.result.Items, j.result.Bytes, name)); err != nil {
		return err
	}
	return cmp.Or(fs.Rename(staging, j.path(disk.RepairedDir)), disk.SyncDir(fs, j.Dir))
}

// finish puts a committed repair in place. Each of its steps may have been done already.
func (j *job) finish() (Result, error) {
	fs, staged := j.FS, func(names ...string) string { return j.path(append([]string{disk.RepairedDir}, names...)...) }
	result, name := Result{Damaged: true}, ""
	content, err := disk.ReadFile(fs, staged(resultFile), 1<<10)
	if err == nil {
		_, err = fmt.Sscan(string(content), &result.Items, &result.Bytes, &name)
	}
	if err != nil {
		return Result{}, fmt.Errorf("read %s: %w", staged(resultFile), err)
	}
	result.SetAside = j.path(disk.DamagedDir, fs.PathBase(name))
	move := func(from, to string) {
		if err == nil && disk.Exists(fs, from) {
			err = cmp.Or(fs.Rename(from, to), disk.SyncDir(fs, fs.PathDir(to)), disk.SyncDir(fs, fs.PathDir(from)))
		}
	}
	for _, name := range []string{disk.PebbleDir, disk.LogDir, disk.IdentityFile, disk.FormatFile} {
		if disk.Exists(fs, staged(name)) && !disk.Exists(fs, staged(oldDir, name)) {
			move(j.path(name), staged(oldDir, name))
		}
		move(staged(name), j.path(name))
	}
	err = cmp.Or(err, disk.MakeDir(fs, j.path(disk.DamagedDir)))
	move(staged(asideDir), result.SetAside)
	for _, name := range []string{disk.RaftDir, disk.MemberFile, disk.LogsFile} {
		move(j.path(name), fs.PathJoin(result.SetAside, name))
	}
	if err == nil {
		err = j.printReport(staged(reportFile))
	}
	// From here on it is only a leftover, which a start removes too.
	err = cmp.Or(err, fs.RemoveAll(j.path(disk.RepairingDir)))
	if move(staged(), j.path(disk.RepairingDir)); err != nil {
		return Result{}, err
	}
	return result, errors.Join(fs.RemoveAll(j.path(disk.RepairingDir)), disk.SyncDir(fs, j.Dir))
}
