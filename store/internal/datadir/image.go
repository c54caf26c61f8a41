package datadir

import (
	"cmp"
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
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/vlog"
	"github.com/cairn-kv/cairn/store/internal/wal"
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
	format, err := checkDirectory(vfs.Default, dir)
	if err != nil {
		return nil, nil, err
	}
	if format == 0 {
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
	segments, _ := os.ReadDir(filepath.Join(dir, disk.LogDir)) // a Reader names what it misses
	if err := errors.Join(err, logsErr, filesErr); err != nil {
		return nil, nil, errors.Join(err, lock.Close())
	}
	image = Image{disk.FormatFile: filepath.Join(dir, disk.FormatFile)}
	for _, e := range entries {
		if name := path.Join(disk.PebbleDir, e.Name()); e.Name() != "LOCK" && !e.IsDir() {
			image[name] = filepath.Join(dir, name)
		}
	}
	for _, e := range segments {
		if _, ok := wal.ParseName(e.Name()); ok && format > 1 {
			image[path.Join(disk.LogDir, e.Name())] = filepath.Join(dir, disk.LogDir, e.Name())
		}
	}
	maps.Copy(image, outside)
	return image, lock, nil
}

// Reader is an Image, opened for reading.
type Reader struct {
	Index  pebble.Reader
	Values vlog.Values

	db      *pebble.DB
	options *pebble.Options
	log     *vlog.Image // nil in format 1
	image   Image
}

// NewReader opens an image without changing it.
func NewReader(image Image) (*Reader, error) {
	fs, err := disk.NewMapped(image, disk.PebbleDir)
	if err != nil {
		return nil, err
	}
	format, err := checkFormat(fs, ".")
	if err != nil {
		return nil, err
	} else if format == 0 {
		return nil, fmt.Errorf("its %s file is missing", disk.FormatFile)
	}
	budget := index.Budget{Memory: 32 << 20, Cache: 10 << 20, Room: math.MaxInt64}
	// Pebble has no fatal errors but those of writing.
	r := &Reader{image: image, options: budget.Options(fs, hclog.NewNullLogger(), func(err error) { panic(err) })}
	r.options.ReadOnly = true
	r.options.EnsureDefaults()
	if r.db, err = pebble.Open(disk.PebbleDir, r.options); err != nil {
		return nil, r.Explain(openError(err))
	}
	if r.Index = r.db; format > 1 {
		if r.log, err = vlog.OpenImage(r.db, wal.Config{FS: fs, Dir: disk.LogDir, OpenFiles: 64}); err != nil {
			return nil, errors.Join(r.Explain(err), r.db.Close())
		}
		r.Index, r.Values = r.log.Index, r.log.Values
	}
	return r, nil
}

// Close releases the Reader.
func (r *Reader) Close() (err error) {
	if r.log != nil {
		err = r.log.Close()
	}
	return errors.Join(err, r.db.Close())
}

// Scan visits the keys that mean the same in any directory, from the given one on. For
// that of an item it passes the item too, with its value.
func (r *Reader) Scan(from []byte, visit func(name, value []byte, it *record.Item) (more bool, err error)) error {
	var it record.Item
	_, err := index.ScanKeys(r.Index, from, []byte(record.LocalSpace), func(name, value []byte) (bool, error) {
		key, isItem := record.ItemKey(name)
		if !isItem {
			return visit(name, value, nil)
		}
		if err := it.Copy(key, value); err != nil {
			return false, err
		}
		if err := r.Values.Load(key, &it); err != nil {
			return false, err
		}
		return visit(name, value, &it)
	})
	return err
}

// NewTable begins a table that a store's Pebble can ingest.
func (r *Reader) NewTable(path string) (*sstable.Writer, error) {
	f, err := vfs.Default.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, err
	}
	return sstable.NewWriter(objstorageprovider.NewFileWritable(f), r.options.MakeWriterOptions(len(r.options.Levels)-1, index.Format.MaxTableFormat())), nil
}

// Explain names the real file in an error about a damaged one.
func (r *Reader) Explain(err error) error {
	if err == nil {
		return nil
	}
	if damage := new(wal.DamageError); errors.As(err, &damage) {
		damage.Path = cmp.Or(r.image[damage.Path], damage.Path)
		return damage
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
