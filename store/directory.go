package store

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
)

// A data directory holds formatFile and, in pebbleDir, the database. Anything
// else in it is left alone. The version is outside the database so that a
// newer directory can be refused without opening it, and it is written last,
// so it also says that the database must exist.
const (
	formatVersion = 1
	formatFile    = "FORMAT"
	formatPrefix  = "cairn format "
	pebbleDir     = "pebble"

	dirMode = 0o700
)

// directory is an open, locked data directory.
type directory struct {
	db   *pebble.DB
	lock *pebble.Lock
}

func openDirectory(path string, o Options) (directory, error) {
	formatted, err := checkFormat(o.fs, path)
	if err != nil {
		return directory{}, err
	}
	dbPath := o.fs.PathJoin(path, pebbleDir)
	if !formatted {
		if err := makeDir(o.fs, dbPath); err != nil {
			return directory{}, err
		}
	}
	lock, err := pebble.LockDirectory(dbPath, o.fs)
	if err != nil {
		return directory{}, lockError(err)
	}
	options := pebbleOptions(o)
	options.Lock = lock
	options.ErrorIfNotExists = formatted
	options.ErrorIfNotPristine = !formatted
	db, err := pebble.Open(dbPath, options)
	if err != nil {
		_ = lock.Close() // the error from Open is the one to report
		return directory{}, openError(err)
	}
	d := directory{db: db, lock: lock}
	if !formatted {
		if err := writeFormat(o.fs, path); err != nil {
			return directory{}, errors.Join(err, d.close())
		}
	}
	return d, nil
}

func (d directory) close() error { return errors.Join(d.db.Close(), d.lock.Close()) }

var errNoDatabase = fmt.Errorf("its database, %s/, is missing or incomplete: restore it from a backup", pebbleDir)

func lockError(err error) error {
	var pathErr *fs.PathError
	switch {
	case errors.Is(err, fs.ErrNotExist):
		return errNoDatabase
	case errors.As(err, &pathErr):
		return err
	case errors.Is(err, syscall.EAGAIN), errors.Is(err, syscall.EACCES),
		strings.Contains(err.Error(), "lock held"): // by this process; Pebble has no sentinel for it
		return fmt.Errorf("%w: stop it or choose another directory", ErrLocked)
	}
	return err
}

func openError(err error) error {
	switch {
	case errors.Is(err, pebble.ErrDBDoesNotExist):
		return errNoDatabase
	case errors.Is(err, pebble.ErrDBNotPristine):
		return fmt.Errorf("it holds a database but no %s file: restore that file from a backup", formatFile)
	}
	return err
}

// checkFormat reports whether path has a format file, and fails unless this
// release can read the format that it names.
func checkFormat(fsys vfs.FS, path string) (found bool, err error) {
	f, err := fsys.Open(fsys.PathJoin(path, formatFile))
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
		return false, fmt.Errorf("its %s file holds %q, which is not a Cairn format version", formatFile, line)
	}
	if version > formatVersion {
		return false, fmt.Errorf("%w (format %d; this release reads format %d): upgrade Cairn", ErrNewerFormat, version, formatVersion)
	}
	return true, nil
}

func writeFormat(fsys vfs.FS, path string) error {
	final := fsys.PathJoin(path, formatFile)
	f, err := fsys.Create(final+".tmp", vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	_, err = fmt.Fprintf(f, "%s%d\n", formatPrefix, formatVersion)
	if err := errors.Join(err, f.Sync(), f.Close()); err != nil {
		return err
	}
	if err := fsys.Rename(final+".tmp", final); err != nil {
		return err
	}
	return syncDir(fsys, path)
}

// makeDir creates path and any missing parents, so that they survive a power cut.
func makeDir(fsys vfs.FS, path string) error {
	if _, err := fsys.Stat(path); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	parent := filepath.Dir(path)
	if parent != path {
		if err := makeDir(fsys, parent); err != nil {
			return err
		}
	}
	if err := fsys.MkdirAll(path, dirMode); err != nil {
		return err
	}
	return syncDir(fsys, parent)
}

func syncDir(fsys vfs.FS, path string) error {
	dir, err := fsys.OpenDir(path)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}
