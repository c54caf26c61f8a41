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
const FormatVersion = 1

const formatPrefix = "cairn format "

// ErrNewerFormat means that a later release wrote the directory.
var ErrNewerFormat = errors.New("written by a newer release of Cairn")

// checkDirectory is checkFormat, and refuses what only looks like a new directory.
func checkDirectory(fsys vfs.FS, path string) (formatted bool, err error) {
	if _, err := fsys.Stat(fsys.PathJoin(path, disk.RestoreDir)); err == nil {
		return false, errors.New("a restore into it has not finished: run cairn restore again")
	}
	if _, err := fsys.Stat(fsys.PathJoin(path, disk.ManifestFile)); err == nil {
		return false, errors.New("it is a backup: make a data directory from it with cairn restore")
	}
	return checkFormat(fsys, path)
}

// checkFormat reports whether path has a format file, and fails unless this
// release can read the format that it names.
func checkFormat(fsys vfs.FS, path string) (found bool, err error) {
	f, err := fsys.Open(fsys.PathJoin(path, disk.FormatFile))
	if errors.Is(err, fs.ErrNotExist) {
		return false, nil
	}
	if errors.Is(err, syscall.ENOTDIR) {
		return false, syscall.ENOTDIR
	}
	if err != nil {
		return false, err
	}
	content, err := io.ReadAll(io.LimitReader(f, 64))
	if err := errors.Join(err, f.Close()); err != nil {
		return false, err
	}
	line, _, _ := strings.Cut(string(content), "\n")
	number, ok := strings.CutPrefix(strings.TrimSpace(line), formatPrefix)
	version, err := strconv.Atoi(number)
	if !ok || err != nil || version < 1 {
		return false, fmt.Errorf("its %s file holds %q, which is not a Cairn format version", disk.FormatFile, line)
	}
	if version > FormatVersion {
		return false, fmt.Errorf("%w (format %d; this release reads format %d): upgrade Cairn", ErrNewerFormat, version, FormatVersion)
	}
	return true, nil
}

func writeFormat(fsys vfs.FS, path string) error {
	return disk.Replace(fsys, fsys.PathJoin(path, disk.FormatFile), fmt.Appendf(nil, "%s%d\n", formatPrefix, FormatVersion))
}
