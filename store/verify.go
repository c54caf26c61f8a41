package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/record"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Contents counts the live items in an image, and their keys' and values' bytes.
type Contents struct {
	Items, Bytes uint64
}

// Verify reads an image in full: every block of every table, and then every
// item. Its error names each damaged file. progress, if not nil, is told of the
// bytes read.
func Verify(ctx context.Context, image Image, progress func(bytes int64)) (c Contents, err error) {
	if progress == nil {
		progress = func(int64) {}
	}
	if err := verifyManifest(image); err != nil {
		return c, err
	}
	r, err := NewReader(image)
	if err != nil {
		return c, err
	}
	defer func() { err = errors.Join(err, r.Close()) }()
	if err := r.verifyTables(ctx, progress); err != nil {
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

// verifyManifest reads the list of tables. Pebble would take damage near its end
// for a write that a crash cut short, and quietly do without some tables.
func verifyManifest(image Image) error {
	const marker = disk.PebbleDir + "/marker.manifest."
	var name string
	for _, candidate := range slices.Sorted(maps.Keys(image)) {
		if strings.HasPrefix(candidate, marker) {
			name = path.Join(disk.PebbleDir, strings.TrimPrefix(path.Ext(candidate), "."))
		}
	}
	if name == "" {
		return fmt.Errorf("missing file %s*", marker)
	}
	if image[name] == "" {
		return fmt.Errorf("missing file %s", name)
	}
	f, err := os.Open(image[name])
	if err != nil {
		return err
	}
	for records := record.NewReader(f, 0); err == nil; {
		var content io.Reader
		if content, err = records.Next(); err == nil {
			_, err = io.Copy(io.Discard, content)
		}
	}
	if closeErr := f.Close(); errors.Is(err, io.EOF) {
		return closeErr
	}
	return damaged(image[name], err)
}

func (r *Reader) verifyTables(ctx context.Context, progress func(int64)) error {
	levels, err := r.db.SSTables()
	for _, table := range slices.Concat(levels...) {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		file := r.image[path.Join(disk.PebbleDir, table.BackingSSTNum.String()+".sst")]
		if cause := r.verifyTable(ctx, file, progress); cause != nil {
			err = errors.Join(err, damaged(file, cause))
		}
	}
	return err
}

// meteredFile reports what is read from it.
type meteredFile struct {
	vfs.File
	report func(int64)
}

func (f meteredFile) ReadAt(p []byte, offset int64) (int, error) {
	f.report(int64(len(p)))
	return f.File.ReadAt(p, offset)
}

func (r *Reader) verifyTable(ctx context.Context, file string, progress func(int64)) error {
	f, err := vfs.Default.Open(file)
	if err != nil {
		return err
	}
	readable, err := sstable.NewSimpleReadable(meteredFile{f, progress})
	if err != nil {
		return errors.Join(err, f.Close())
	}
	table, err := sstable.NewReader(ctx, readable, r.options.MakeReaderOptions())
	if err != nil {
		return errors.Join(err, readable.Close())
	}
	return errors.Join(table.ValidateBlockChecksums(), table.Close())
}
