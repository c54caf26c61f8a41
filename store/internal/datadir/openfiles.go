package datadir

import (
	"context"
	"runtime"
	"syscall"

	"github.com/cockroachdb/pebble/v2"
)

const (
	defaultOpenFiles = 1000

	// So many images can be read beside an open directory: one for an archive's base, and one that
	// goes to or comes from another site. Each gets an eighth of the budget, up to maxImageFiles.
	imageReaders  = 2
	maxImageFiles = 128
)

// OpenFiles is how many tables and segments one user of them may keep open.
type OpenFiles struct{ Tables, Segments int }

// DefaultOpenFiles is the budget of whoever has been given none. It is at most a quarter of what the
// process may have, since a command can have several stores and images open.
func DefaultOpenFiles() int {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_NOFILE, &limit); err != nil {
		return defaultOpenFiles
	}
	return int(min(defaultOpenFiles, limit.Cur/4))
}

// ImageFiles divides the budget of an image. A scan passes through the tables in order, but its
// values lie all over the log.
func ImageFiles(budget int) OpenFiles { return OpenFiles{Tables: budget / 2, Segments: budget / 2} }

// shareFiles divides the budget of an open directory.
func shareFiles(budget int) (own, eachImage OpenFiles) {
	image := min(budget/8, maxImageFiles)
	left := budget - imageReaders*image
	return OpenFiles{Tables: left - left/4, Segments: left / 4}, ImageFiles(image)
}

// OpenPebble is pebble.Open that keeps at most so many tables open, beyond those in use. Pebble's own
// option would allow 64 at least.
func OpenPebble(path string, options *pebble.Options, tables int) (*pebble.DB, error) {
	const tablesPerShard = 16
	shards := max(1, min(runtime.GOMAXPROCS(0), tables/tablesPerShard))
	options = options.Clone()
	options.FileCache = pebble.NewFileCache(shards, max(4, tables))
	defer options.FileCache.Unref()
	return pebble.Open(path, options)
}

// OpenReader reads a data directory that does not change, such as a checkpoint, with a share of this
// one's open files. It waits for a share to be free.
func (d *Dir) OpenReader(ctx context.Context, path string) (*Reader, error) {
	if err := d.imageShares.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	r, err := d.openReader(path)
	if err != nil {
		d.imageShares.Release(1)
		return nil, err
	}
	r.onClose = func() { d.imageShares.Release(1) }
	return r, nil
}

func (d *Dir) openReader(path string) (*Reader, error) {
	format, err := ReadFormat(d.Guard.FS, path)
	if err != nil {
		return nil, err
	}
	image, err := List(d.Guard.FS, path, format)
	if err != nil {
		return nil, err
	}
	return newReader(d.Guard.FS, image, d.imageFiles)
}
