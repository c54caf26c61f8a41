package datadir

import (
	"cmp"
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

// VerifyManifest reads the list of tables. Pebble would take damage near its end
// for a write that a crash cut short, and quietly do without some tables.
func VerifyManifest(image Image) error {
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

// VerifyFiles reads every block of every table, and every segment that holds values. Its
// error names each damaged file.
func (r *Reader) VerifyFiles(ctx context.Context, progress func(int64)) error {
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
	if r.log != nil {
		for _, cause := range r.log.Verify(ctx, progress) {
			err = errors.Join(err, r.Explain(cause))
		}
	}
	return cmp.Or(ctx.Err(), err)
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
