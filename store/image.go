package store

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Image is the files of a data directory at rest. It maps each one's name in
// such a directory, with slashes, to the path where it really is.
type Image map[string]string

// OpenImage lists a data directory, and keeps a DB from opening it until lock
// is closed. It changes nothing. If a DB has it open, the error wraps ErrLocked.
func OpenImage(dir string) (image Image, lock io.Closer, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("data directory %q: %w", dir, err)
		}
	}()
	formatted, err := checkDirectory(vfs.Default, dir)
	if err != nil {
		return nil, nil, err
	}
	if !formatted {
		if _, err := os.Stat(dir); err != nil {
			return nil, nil, errors.Unwrap(err)
		}
		return nil, nil, fmt.Errorf("it has no %s file, so it is not a Cairn data directory", disk.FormatFile)
	}
	if lock, err = disk.LockShared(filepath.Join(dir, disk.PebbleDir, "LOCK")); err != nil {
		return nil, nil, err
	}
	entries, err := os.ReadDir(filepath.Join(dir, disk.PebbleDir))
	logs, logsErr := readOutsideLogs(vfs.Default, dir)
	outside, filesErr := logs.files(vfs.Default)
	if err := errors.Join(err, logsErr, filesErr); err != nil {
		return nil, nil, errors.Join(err, lock.Close())
	}
	image = Image{disk.FormatFile: filepath.Join(dir, disk.FormatFile)}
	for _, e := range entries {
		if name := path.Join(disk.PebbleDir, e.Name()); e.Name() != "LOCK" && !e.IsDir() {
			image[name] = filepath.Join(dir, name)
		}
	}
	maps.Copy(image, outside)
	return image, lock, nil
}

// Reader is a View of an Image.
type Reader struct {
	image   Image
	db      *pebble.DB
	options *pebble.Options
	now     Time
	flushed bool // a delayed flush has fallen due
	jobs    []Job
}

// NewReader opens an image without changing it. Items that are live now stay
// live in it.
func NewReader(image Image) (*Reader, error) {
	fs, err := disk.NewMapped(image, disk.PebbleDir)
	if err != nil {
		return nil, err
	}
	if formatted, err := checkFormat(fs, "."); err != nil {
		return nil, err
	} else if !formatted {
		return nil, fmt.Errorf("its %s file is missing", disk.FormatFile)
	}
	o, err := Options{Memory: 32 << 20}.withDefaults()
	if err != nil {
		return nil, err
	}
	// Pebble has no fatal errors but those of writing.
	r := &Reader{image: image, options: pebbleOptions(o, fs, func(err error) { panic(err) }), now: systemTime()}
	r.options.ReadOnly = true
	r.options.EnsureDefaults()
	if r.db, err = pebble.Open(disk.PebbleDir, r.options); err != nil {
		return nil, r.explain(openError(err))
	}
	flushAt, err := readNumber(r.db, flushAtKey)
	if r.flushed = flushAt != 0 && Time(flushAt) <= r.now; err == nil {
		r.jobs, err = readJobs(r.db)
	}
	if err != nil {
		return nil, errors.Join(r.explain(err), r.Close())
	}
	return r, nil
}

// Scan implements View.
func (r *Reader) Scan(span Span, visit func(key []byte, it *Item) bool) error {
	if r.flushed {
		return nil
	}
	return r.explain(scanLive(r.db, span, r.now, visit))
}

// Unfinished returns the records of the range changes that are under way in the image.
func (r *Reader) Unfinished() []Job { return r.jobs }

// Close releases the Reader.
func (r *Reader) Close() error { return r.db.Close() }

// explain names the real file in an error about a damaged one.
func (r *Reader) explain(err error) error {
	if err == nil {
		return nil
	}
	if info := pebble.ExtractDataCorruptionInfo(err); info != nil && r.image[info.Path] != "" {
		return damaged(r.image[info.Path], err)
	}
	for name, actual := range r.image {
		number, _, _ := strings.Cut(path.Base(name), ".")
		if strings.Contains(err.Error(), name) || strings.HasSuffix(name, ".log") && strings.Contains(err.Error(), "wal "+number) {
			return damaged(actual, err)
		}
	}
	if strings.Contains(err.Error(), "replaying WAL") { // Pebble does not always say which
		var logs []string
		for name, actual := range r.image {
			if info, err := os.Stat(actual); err == nil && info.Size() > 0 && strings.HasSuffix(name, ".log") {
				logs = append(logs, actual)
			}
		}
		slices.Sort(logs)
		return damaged(strings.Join(logs, " or "), err)
	}
	return err
}

func damaged(path string, cause error) error {
	return fmt.Errorf("damaged file %s: %w", path, cause)
}
