package repair

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"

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
	aside := j.FS.PathJoin(staging, asideDir)
	if err := cmp.Or(disk.MakeDir(j.FS, aside), disk.MakeDir(j.FS, j.FS.PathJoin(staging, oldDir))); err != nil {
		return err
	}
	for _, name := range slices.Sorted(maps.Keys(j.image)) {
		if j.report.setAside[j.image[name]] {
			err := j.keep(name, j.FS.PathJoin(aside, strings.ReplaceAll(name, "/", "-")))
			if err != nil && !errors.Is(err, syscall.EIO) { // a file under -G is copied, and stays there too
				return err
			}
		}
	}
	if err := disk.Copy(j.FS, j.FS.PathJoin(staging, reportFile), j.FS.PathJoin(aside, reportFile)); err != nil {
		return err
	}
	name := j.Now.UTC().Format("20060102T150405Z")
	for disk.Exists(j.FS, j.path(disk.DamagedDir, name)) {
		name += "+"
	}
	if err := datadir.CheckBeforeWriting(j.FS, staging, datadir.FormatVersion); err != nil {
		return fmt.Errorf("the repaired copy is no good, so the disk may be failing: %w", err)
	}
	if err := disk.Replace(j.FS, j.FS.PathJoin(staging, resultFile), fmt.Appendln(nil, j.result.Items, j.result.Bytes, name)); err != nil {
		return err
	}
	return j.move(staging, j.path(disk.RepairedDir))
}

type rename struct{ from, to string }

// move renames durably, unless that has been done already.
func (j *job) move(from, to string) error {
	if !disk.Exists(j.FS, from) {
		return nil
	}
	if err := j.FS.Rename(from, to); err != nil {
		return err
	}
	return cmp.Or(disk.SyncDir(j.FS, j.FS.PathDir(to)), disk.SyncDir(j.FS, j.FS.PathDir(from)))
}

// finish puts a committed repair in place. Each of its steps may have been done already.
func (j *job) finish() (Result, error) {
	result := Result{Damaged: true}
	var folder string
	content, err := disk.ReadFile(j.FS, j.path(disk.RepairedDir, resultFile), 1<<10)
	if err == nil {
		_, err = fmt.Sscan(string(content), &result.Items, &result.Bytes, &folder)
	}
	if err != nil {
		return Result{}, fmt.Errorf("read %s: %w", j.path(disk.RepairedDir, resultFile), err)
	}
	result.SetAside = j.path(disk.DamagedDir, j.FS.PathBase(folder))
	if err := disk.MakeDir(j.FS, j.path(disk.DamagedDir)); err != nil {
		return Result{}, err
	}
	for _, m := range j.moves(result.SetAside) {
		if err := j.move(m.from, m.to); err != nil {
			return Result{}, err
		}
	}
	if err := j.printReport(j.path(disk.RepairedDir, reportFile)); err != nil {
		return Result{}, err
	}
	// Under this name the rest is only a leftover, which a start removes too.
	leftover := j.path(disk.RepairingDir)
	if err := j.FS.RemoveAll(leftover); err != nil {
		return Result{}, err
	}
	if err := j.move(j.path(disk.RepairedDir), leftover); err != nil {
		return Result{}, err
	}
	return result, errors.Join(j.FS.RemoveAll(leftover), disk.SyncDir(j.FS, j.Dir))
}

// moves returns the renames that replace the old files with the new ones, in order.
func (j *job) moves(setAside string) (all []rename) {
	for _, name := range []string{disk.PebbleDir, disk.LogDir, disk.IdentityFile, disk.FormatFile} {
		fresh, old := j.path(disk.RepairedDir, name), j.path(disk.RepairedDir, oldDir, name)
		if disk.Exists(j.FS, fresh) && !disk.Exists(j.FS, old) {
			all = append(all, rename{j.path(name), old})
		}
		all = append(all, rename{fresh, j.path(name)})
	}
	all = append(all, rename{j.path(disk.RepairedDir, asideDir), setAside})
	for _, name := range []string{disk.RaftDir, disk.MemberFile, disk.LogsFile} {
		all = append(all, rename{j.path(name), j.FS.PathJoin(setAside, name)})
	}
	return all
}
