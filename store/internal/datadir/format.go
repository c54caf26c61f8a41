package datadir

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"strconv"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// FormatVersion is the format that this release writes.
const FormatVersion = 2

const formatPrefix = "cairn format "

// ErrNewerFormat means that a later release wrote the directory.
var ErrNewerFormat = errors.New("written by a newer release of Cairn")

// checkDirectory is checkFormat, and refuses what only looks like a new directory.
func checkDirectory(fsys vfs.FS, path string) (format int, err error) {
	if _, err := fsys.Stat(fsys.PathJoin(path, disk.RestoreDir)); err == nil {
		return 0, errors.New("a restore into it has not finished: run cairn restore again")
	}
	if _, err := fsys.Stat(fsys.PathJoin(path, disk.ManifestFile)); err == nil {
		return 0, errors.New("it is a backup: make a data directory from it with cairn restore")
	}
	return checkFormat(fsys, path)
}

// checkFormat returns the format that path's format file names, or 0 if there is no
// such file. It fails unless this release can read that format.
func checkFormat(fsys vfs.FS, path string) (format int, err error) {
	f, err := fsys.Open(fsys.PathJoin(path, disk.FormatFile))
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	}
	if errors.Is(err, syscall.ENOTDIR) {
		return 0, syscall.ENOTDIR
	}
	if err != nil {
		return 0, err
	}
	content, err := io.ReadAll(io.LimitReader(f, 64))
	if err := errors.Join(err, f.Close()); err != nil {
		return 0, err
	}
	line, _, _ := strings.Cut(string(content), "\n")
	number, ok := strings.CutPrefix(strings.TrimSpace(line), formatPrefix)
	version, err := strconv.Atoi(number)
	if !ok || err != nil || version < 1 {
		return 0, fmt.Errorf("its %s file holds %q, which is not a Cairn format version", disk.FormatFile, line)
	}
	if version > FormatVersion {
		return 0, fmt.Errorf("%w (format %d; this release reads up to format %d): upgrade Cairn", ErrNewerFormat, version, FormatVersion)
	}
	return version, nil
}

func writeFormat(fsys vfs.FS, path string, version int) error {
	return disk.Replace(fsys, fsys.PathJoin(path, disk.FormatFile), fmt.Appendf(nil, "%s%d\n", formatPrefix, version))
}
