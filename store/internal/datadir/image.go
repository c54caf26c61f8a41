package datadir

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"math"
	"path"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/vlog"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Image is store.Image.
type Image map[string]string

// OpenImage lists a data directory, and keeps others from opening it until lock is closed.
func OpenImage(fsys vfs.FS, dir string) (image Image, lock io.Closer, err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("data directory %q: %w", dir, err)
		}
	}()
	format, err := checkDirectory(fsys, dir)
	if err != nil {
		return nil, nil, err
	}
	if format == 0 {
		if _, err := fsys.Stat(dir); err != nil {
			return nil, nil, errors.Unwrap(err)
		}
		if disk.Exists(fsys, fsys.PathJoin(dir, disk.PebbleDir)) {
			return nil, nil, damage.Missing(fsys.PathJoin(dir, disk.FormatFile))
		}
		return nil, nil, fmt.Errorf("it has no %s file, so it is not a Cairn data directory", disk.FormatFile)
	}
	if lock, err = disk.LockShared(fsys.PathJoin(dir, disk.PebbleDir, "LOCK")); err != nil {
		return nil, nil, err
	}
	if image, err = List(fsys, dir, format); err != nil {
		return nil, nil, errors.Join(err, lock.Close())
	}
	return image, lock, nil
}

// List returns the files of a directory that the caller has locked. With an error about damage,
// it still returns all that it has found.
func List(fsys vfs.FS, dir string, format int) (Image, error) {
	image := Image{}
	list := func(folder string, wanted func(name string) bool) error {
		names, err := fsys.List(fsys.PathJoin(dir, folder))
		for _, name := range names {
			file := fsys.PathJoin(dir, folder, name)
			if info, err := fsys.Stat(file); wanted(name) && (err != nil || !info.IsDir()) {
				image[path.Join(folder, name)] = file
			}
		}
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, syscall.ENOTDIR) {
			return nil // a Reader names what it misses
		}
		return err
	}
	err := errors.Join(
		list("", func(name string) bool { return name == disk.FormatFile || name == disk.IdentityFile && format > 1 }),
		list(disk.PebbleDir, func(name string) bool { return name != "LOCK" }),
	)
	if format > 1 {
		err = errors.Join(err, list(disk.LogDir, func(name string) bool {
			_, ok := wal.ParseName(name)
			return ok
		}))
	}
	logs, logsErr := readOutsideLogs(fsys, dir)
	outside, filesErr := logs.files(fsys)
	maps.Copy(image, outside)
	return image, cmp.Or(err, logsErr, filesErr)
}

// Path returns where a file of the image is, or would be if it is missing.
func (image Image) Path(name string) string {
	if actual, ok := image[name]; ok {
		return actual
	}
	for known, actual := range image {
		if root, ok := strings.CutSuffix(actual, "/"+known); ok { // as it is, unless this is a backup
			return filepath.Join(root, name)
		}
	}
	return name
}

// Reader is an Image, opened for reading.
type Reader struct {
	Index  pebble.Reader
	Values vlog.Values

	image    Image
	fs       *disk.Mapped
	files    OpenFiles
	onClose  func()
	format   int
	manifest Manifest
	db       *pebble.DB
	options  *pebble.Options
	log      *vlog.Image // nil in format 1
}

// NewReader opens an image of files in fsys, without changing it. Beside an open Dir, use its
// OpenReader instead.
func NewReader(fsys vfs.FS, image Image) (*Reader, error) {
	return newReader(fsys, image, ImageFiles(DefaultOpenFiles()))
}

func newReader(fsys vfs.FS, image Image, files OpenFiles) (*Reader, error) {
	r, err := openIndex(fsys, image, files)
	if err != nil || r.format == 1 {
		return r, err
	}
	if r.log, err = vlog.OpenImage(r.db, r.logConfig()); err != nil {
		return nil, errors.Join(r.Explain(err), r.db.Close())
	}
	r.Index, r.Values = r.log.Index, r.log.Values
	return r, nil
}

func (r *Reader) logConfig() wal.Config {
	return wal.Config{FS: r.fs, Dir: disk.LogDir, OpenFiles: r.files.Segments}
}

// ReadOnlyOptions are for the Pebble of an image.
func ReadOnlyOptions(fsys vfs.FS) *pebble.Options {
	budget := index.Budget{Memory: 32 << 20, Cache: 2 << 20, Room: math.MaxInt64} // a scan reads each block once
	// Pebble has no fatal errors but those of writing.
	options := budget.Options(fsys, hclog.NewNullLogger(), func(err error) { panic(err) })
	options.ReadOnly, options.DisableConsistencyCheck = true, true // its own check does not name the file
	options.EventListener.BackgroundError = func(error) {}
	options.EnsureDefaults()
	return options
}

// openIndex returns a Reader of Pebble alone, which has all the tables that it should.
func openIndex(fsys vfs.FS, image Image, files OpenFiles) (r *Reader, err error) {
	r = &Reader{image: image, files: files, onClose: func() {}}
	if r.fs, err = disk.NewMapped(fsys, image); err != nil {
		return nil, err
	}
	r.format, err = ReadFormat(r.fs, ".")
	if err == nil && r.format == 0 {
		err = damage.Missing(disk.FormatFile)
	}
	r.options = ReadOnlyOptions(r.fs)
	if err == nil {
		r.manifest, err = ReadManifest(r.fs)
	}
	_, identityErr := ReadIdentity(r.fs, disk.IdentityFile)
	if err = cmp.Or(err, identityErr, r.checkMarkers()); err == nil {
		r.db, err = OpenPebble(disk.PebbleDir, r.options, files.Tables)
		err = r.blame(err)
	}
	if err != nil {
		return nil, r.Explain(err)
	}
	r.Index = r.db
	if err := r.checkTables(); err != nil {
		return nil, errors.Join(r.Explain(err), r.db.Close())
	}
	return r, nil
}

// Close releases the Reader.
func (r *Reader) Close() (err error) {
	defer r.onClose()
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
	f, err := disk.Scratch(vfs.Default, filepath.Dir(path)).Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, err
	}
	return sstable.NewWriter(objstorageprovider.NewFileWritable(f), r.options.MakeWriterOptions(len(r.options.Levels)-1, index.Format.MaxTableFormat())), nil
}

// Explain names the real file in an error about a damaged one.
func (r *Reader) Explain(err error) error {
	if errors.Is(err, vlog.ErrBehindBarrier) {
		return &damage.Error{Path: r.image.Path(r.manifest.Name), Reason: err.Error(), Missing: true}
	}
	found := damage.As(damage.OfPebble(err))
	if found == nil {
		return err
	}
	e := *found
	if _, inImage := r.image[e.Path]; inImage || e.Missing && !filepath.IsAbs(e.Path) {
		e.Path = r.image.Path(e.Path)
	}
	if e.Reason == "" && r.manifest.Torn { // that record would have said that the file is not needed
		return &damage.Error{Path: r.image.Path(r.manifest.Name), Reason: "its last record is not whole, and the rest needs the " + e.Describe(), Missing: true}
	}
	return &e
}
