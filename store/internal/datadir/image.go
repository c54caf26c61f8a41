package datadir

import (
	"errors"
	"fmt"
	"io"
	"maps"
	"math"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
)

// Image is store.Image.
type Image map[string]string

// OpenImage lists a data directory, and keeps others from opening it until lock is closed.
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

// Reader is an Image, opened for reading.
type Reader struct {
	DB      *pebble.DB
	Options *pebble.Options
	image   Image
}

// NewReader opens an image without changing it.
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
	budget := index.Budget{Memory: 32 << 20, Cache: 10 << 20, Room: math.MaxInt64}
	// Pebble has no fatal errors but those of writing.
	r := &Reader{image: image, Options: budget.Options(fs, hclog.NewNullLogger(), func(err error) { panic(err) })}
	r.Options.ReadOnly = true
	r.Options.EnsureDefaults()
	if r.DB, err = pebble.Open(disk.PebbleDir, r.Options); err != nil {
		return nil, r.Explain(openError(err))
	}
	return r, nil
}

// Close releases the Reader.
func (r *Reader) Close() error { return r.DB.Close() }

// Explain names the real file in an error about a damaged one.
func (r *Reader) Explain(err error) error {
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
