package datadir

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"path"
	"slices"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// TableName returns the name of a table's file in a data directory.
func TableName(table pebble.SSTableInfo) string {
	return path.Join(disk.PebbleDir, table.BackingSSTNum.String()+".sst")
}

// VerifyFiles reads every block of every table, and every segment that holds values. Its
// error names each damaged file.
func (r *Reader) VerifyFiles(ctx context.Context, progress func(int64)) error {
	meter := func(bytes int64) error {
		progress(bytes)
		return ctx.Err()
	}
	levels, err := r.db.SSTables()
	for _, table := range slices.Concat(levels...) {
		err = errors.Join(err, r.Explain(VerifyTable(r.options, TableName(table), meter)))
	}
	if r.log != nil {
		for _, number := range r.log.Sealed {
			err = errors.Join(err, r.Explain(r.log.Verify(number, meter)))
		}
	}
	return cmp.Or(ctx.Err(), err)
}

// meteredFile reports what is read from it, which may stop the reader.
type meteredFile struct {
	vfs.File
	report func(int64) error
}

func (f meteredFile) ReadAt(p []byte, offset int64) (int, error) {
	if err := f.report(int64(len(p))); err != nil {
		return 0, err
	}
	return f.File.ReadAt(p, offset)
}

// OpenTable opens a table of the Pebble with the given options, past its cache.
func OpenTable(options *pebble.Options, name string, progress func(int64) error) (*sstable.Reader, error) {
	f, err := options.FS.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, damage.Missing(name)
	} else if err != nil {
		return nil, err
	}
	readable, err := sstable.NewSimpleReadable(meteredFile{f, progress})
	if err != nil {
		return nil, errors.Join(err, f.Close())
	}
	readerOptions := options.MakeReaderOptions()
	readerOptions.LoadBlockSema = nil // progress may rest
	table, err := sstable.NewReader(context.Background(), readable, readerOptions)
	if err != nil {
		return nil, errors.Join(TableError(name, err), readable.Close())
	}
	return table, nil
}

// TableError names the file in an error from a table that OpenTable has opened.
func TableError(name string, err error) error {
	if damage.As(err) == nil && pebble.IsCorruptionError(err) {
		return damage.In(name, err.Error())
	}
	return err
}

// VerifyTable reads every block of a table.
func VerifyTable(options *pebble.Options, name string, progress func(int64) error) error {
	table, err := OpenTable(options, name, progress)
	if err != nil {
		return err
	}
	return cmp.Or(TableError(name, table.ValidateBlockChecksums()), table.Close())
}
