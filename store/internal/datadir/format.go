package datadir

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// FormatVersion is the format that this release writes.
const FormatVersion = 2

const formatPrefix = "cairn format "

// ErrNewerFormat means that a later release wrote the directory.
var ErrNewerFormat = errors.New("written by a newer release of Cairn")

// CheckKind refuses what only looks like a data directory.
func CheckKind(fsys vfs.FS, path string) error {
	has := func(name string) bool { return disk.Exists(fsys, fsys.PathJoin(path, name)) }
	switch {
	case has(disk.RestoreDir):
		return errors.New("a restore into it has not finished: run cairn restore again")
	case has(disk.RepairedDir):
		return errors.New("a repair of it has not finished: run cairn repair again")
	case has(disk.ManifestFile):
		return errors.New("it is a backup: make a data directory from it with cairn restore")
	case disk.HasArchiveMarker(fsys, path):
		return errors.New("it is an archive: make a data directory from it with cairn restore")
	}
	return nil
}

func checkDirectory(fsys vfs.FS, path string) (format int, err error) {
	if err := CheckKind(fsys, path); err != nil {
		return 0, err
	}
	return ReadFormat(fsys, path)
}

// ReadFormat returns the format that path's format file names, or 0 if there is no
// such file. It fails unless this release can read that format.
func ReadFormat(fsys vfs.FS, path string) (format int, err error) {
	file := fsys.PathJoin(path, disk.FormatFile)
	content, err := disk.ReadFile(fsys, file, 64)
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return 0, nil
	case errors.Is(err, syscall.ENOTDIR):
		return 0, syscall.ENOTDIR
	case err != nil:
		return 0, err
	}
	line, _, _ := strings.Cut(string(content), "\n")
	number, ok := strings.CutPrefix(strings.TrimSpace(line), formatPrefix)
	version, err := strconv.Atoi(number)
	if !ok || err != nil || version < 1 {
		return 0, damage.In(file, fmt.Sprintf("it holds %q, which is not a Cairn format version", line))
	}
	if version > FormatVersion {
		return 0, fmt.Errorf("%w (its %s file says format %d; this release reads up to format %d): upgrade Cairn", ErrNewerFormat, disk.FormatFile, version, FormatVersion)
	}
	return version, nil
}

// WriteFormat is the last step in making a data directory.
func WriteFormat(fsys vfs.FS, path string, version int) error {
	return disk.Replace(fsys, fsys.PathJoin(path, disk.FormatFile), fmt.Appendf(nil, "%s%d\n", formatPrefix, version))
}
