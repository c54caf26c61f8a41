package store

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/clock"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// Checkpoint makes a data directory inside the DB's own, which holds every
// write made before the call and does not change. Clients are not held up. Its
// tables and segments are hard links, so it takes room only as the DB moves on from them.
// The caller must call remove; the next Open removes what a crash left.
func (db *DB) Checkpoint(ctx context.Context) (path string, remove func() error, err error) {
	if err := db.withEveryWrite(func(*pebble.DB, uint64) error { return nil }); err != nil {
		return "", nil, fmt.Errorf("make a checkpoint: %w", err)
	}
	return db.dir.Checkpoint(ctx)
}

// NoteBackup records that a backup has just succeeded, for the statistic
// last_backup_time.
func (db *DB) NoteBackup() error {
	now, err := db.enterWriter()
	if err != nil {
		return err
	}
	defer db.gate.RUnlock()
	db.backupAt.Store(int64(now))
	return db.putNumberHere(record.BackupAtKey, uint64(now))
}

// Image is the files of a data directory at rest. It maps each one's name in
// such a directory, with slashes, to the path where it really is.
type Image map[string]string

// OpenImage lists a data directory, and keeps a DB from opening it until lock
// is closed. It changes nothing. If a DB has it open, the error wraps ErrLocked.
func OpenImage(dir string) (image Image, lock io.Closer, err error) {
	files, lock, err := datadir.OpenImage(vfs.Default, dir)
	return Image(files), lock, err
}

// Reader is a View of an Image.
type Reader struct {
	image   *datadir.Reader
	now     Time
	flushed bool // a delayed flush has fallen due
	jobs    []Job
}

// NewReader opens an image without changing it. Items that are live now stay
// live in it.
func NewReader(image Image) (*Reader, error) {
	var err error
	r := &Reader{now: Time(clock.Now())}
	if r.image, err = datadir.NewReader(vfs.Default, datadir.Image(image)); err != nil {
		return nil, err
	}
	flushAt, err := index.ReadNumber(r.image.Index, record.FlushAtKey)
	r.flushed = flushAt != 0 && Time(flushAt) <= r.now
	if err == nil {
		r.jobs, err = readJobs(r.image.Index)
	}
	if err != nil {
		return nil, errors.Join(r.image.Explain(err), r.Close())
	}
	return r, nil
}

// Scan implements View.
func (r *Reader) Scan(span Span, visit func(key []byte, it *Item) bool) error {
	if r.flushed {
		return nil
	}
	return r.image.Explain(view{index: r.image.Index, values: r.image.Values, now: r.now}.Scan(span, visit))
}

// Unfinished returns the records of the range changes that are under way in the image.
func (r *Reader) Unfinished() []Job { return r.jobs }

// Close releases the Reader.
func (r *Reader) Close() error { return r.image.Close() }

// Contents counts the live items in an image, and their keys' and values' bytes.
type Contents struct {
	Items, Bytes uint64
}

// Verify reads an image in full: every table and segment, and then every
// item. Its error names each damaged file. progress, if not nil, is told of the
// bytes read.
func Verify(ctx context.Context, image Image, progress func(bytes int64)) (c Contents, err error) {
	if progress == nil {
		progress = func(int64) {}
	}
	r, err := NewReader(image)
	if err != nil {
		return c, err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	if err := r.image.VerifyFiles(ctx, progress); err != nil {
		return c, err
	}
	err = r.Scan(Span{}, func(key []byte, it *Item) bool {
		size := len(key) + len(it.Value)
		c.Items, c.Bytes = c.Items+1, c.Bytes+uint64(size)
		progress(int64(size))
		return c.Items%1024 != 0 || ctx.Err() == nil
	})
	return c, errors.Join(err, ctx.Err())
}
