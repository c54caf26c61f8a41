package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/vlog"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// CheckBeforeWriting reads all that a start relies on, in a directory that the caller has locked.
func CheckBeforeWriting(fsys vfs.FS, dir string, format int) error {
	// Package consensus keeps that file on the real file system, whatever a test has injected.
	if member := fsys.PathJoin(dir, disk.MemberFile); disk.Exists(fsys, fsys.PathJoin(dir, disk.JoinedFile)) && !disk.Exists(vfs.Default, member) {
		return damage.Missing(member)
	}
	image, err := List(fsys, dir, format)
	if err == nil && format < FormatVersion {
		err = checkNoLog(fsys, dir, format)
	}
	if err != nil {
		return err
	}
	if format > 0 {
		return checkImage(fsys, image)
	}
	for name := range image {
		if disk.IsTable(name) {
			return damage.Missing(fsys.PathJoin(dir, disk.FormatFile))
		}
	}
	return nil
}

// checkNoLog fails unless a directory that is new, or of format 1, can be given a log.
func checkNoLog(fsys vfs.FS, dir string, format int) error {
	log := wal.Config{FS: fsys, Dir: fsys.PathJoin(dir, disk.LogDir)}
	if info, err := fsys.Stat(log.Dir); err == nil && !info.IsDir() {
		return fmt.Errorf("it holds a file named %s, where Cairn keeps its log: move that aside", disk.LogDir)
	}
	if logs, _ := readOutsideLogs(fsys, dir); disk.Exists(fsys, logs.folder) { // List has reported any error
		log.ActiveDir = logs.folder
	}
	used, err := vlog.HasRecords(log)
	switch {
	case err != nil:
		return err
	case used && format == 0:
		return damage.Missing(fsys.PathJoin(dir, disk.FormatFile))
	case used:
		return wrongFormat(fsys.PathJoin(dir, disk.FormatFile))
	}
	names, _ := fsys.List(log.Dir) // there is usually no such folder yet
	for _, name := range names {
		if number, ok := wal.ParseName(name); ok && number > 1 && format > 0 {
			if header, _ := disk.ReadFile(fsys, fsys.PathJoin(log.Dir, name), 64); wal.IsSegment(header) {
				return wrongFormat(fsys.PathJoin(dir, disk.FormatFile))
			}
			return fmt.Errorf("it holds %s/%s, which would be taken for a part of Cairn's log: move that aside", disk.LogDir, name)
		}
	}
	return nil
}

func wrongFormat(file string) error {
	return damage.In(file, fmt.Sprintf("it says format 1, but the directory has been written in format %d", FormatVersion))
}

// checkImage fails if a start would find a file of the image missing or damaged.
func checkImage(fsys vfs.FS, image Image) (err error) {
	r, err := openIndex(fsys, image, ImageFiles(DefaultOpenFiles()))
	if err != nil {
		return err
	}
	_, err = index.ScanKeys(r.db, []byte(record.MetadataSpace), []byte(record.LocalSpace), func(_, _ []byte) (bool, error) { return true, nil })
	if err == nil && r.format > 1 {
		err = vlog.Check(r.db, r.logConfig())
	}
	return errors.Join(r.Explain(err), r.Close())
}

// checkMarkers fails if Pebble would take the database for a new one.
func (r *Reader) checkMarkers() error {
	const marker = disk.PebbleDir + "/marker.format-version."
	for name := range r.image {
		if strings.HasPrefix(name, marker) {
			return nil
		}
	}
	return damage.Missing(marker + "*")
}

// Tables lists those of a Pebble that was opened without its consistency check, by level.
func Tables(db *pebble.DB) ([][]pebble.SSTableInfo, error) {
	levels, err := db.SSTables()
	if errors.Is(err, fs.ErrNotExist) { // which has only the number, and only in its text
		if match := regexp.MustCompile(`file ([0-9]+) \(type sstable\)`).FindStringSubmatch(err.Error()); match != nil {
			err = damage.Missing(path.Join(disk.PebbleDir, match[1]+".sst"))
		}
	}
	return levels, err
}

// checkTables fails if one is missing or has the wrong size, or the format file is wrong.
func (r *Reader) checkTables() error {
	levels, err := Tables(r.db)
	for _, table := range slices.Concat(levels...) {
		info, err := r.fs.Stat(TableName(table))
		switch {
		case err != nil:
			return err
		case !table.Virtual && info.Size() != int64(table.Size):
			return damage.In(TableName(table), fmt.Sprintf("it has %d bytes, and should have %d", info.Size(), table.Size))
		}
	}
	if err != nil || r.format > 1 {
		return err
	}
	return r.checkFormat1(slices.Concat(levels...))
}

// blame finds the file that Pebble could not open its database for, since it seldom says.
func (r *Reader) blame(err error) error {
	if err == nil || damage.As(damage.OfPebble(err)) != nil || errors.As(err, new(*fs.PathError)) {
		return err
	}
	var logs []string // Pebble's own, in format 1
	for _, name := range slices.Sorted(maps.Keys(r.image)) {
		base := path.Base(name)
		switch {
		case strings.HasPrefix(base, "OPTIONS-"):
			if content, err := disk.ReadFile(r.fs, name, 1<<20); err == nil && r.options.CheckCompatibility(disk.PebbleDir, string(content)) != nil {
				return damage.In(name, "it is not as Pebble wrote it")
			}
		case strings.HasSuffix(base, ".log") && strings.Contains(err.Error(), "wal "+strings.TrimSuffix(base, ".log")):
			return damage.In(name, err.Error())
		case strings.HasSuffix(base, ".log"):
			if info, err := r.fs.Stat(name); err == nil && info.Size() > 0 {
				logs = append(logs, r.image[name])
			}
		}
	}
	if strings.Contains(err.Error(), "replaying WAL") {
		return damage.In(strings.Join(logs, " or "), err.Error())
	}
	return damage.In(r.manifest.Name, err.Error())
}
