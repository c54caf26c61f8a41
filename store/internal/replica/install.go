package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"strconv"

	"github.com/cockroachdb/pebble/v2/objstorage/objstorageprovider"
	"github.com/cockroachdb/pebble/v2/sstable"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/index"
)

const installedTableSize = 32 << 20

// Install replaces the data with that of the checkpoint in dir. It rewrites that
// as tables which also delete whatever lies in their spans, and Pebble takes them
// in one step. So reads go on meanwhile, and a crash leaves the old data or the new.
func (m machine) Install(dir string) (err error) {
	image, lock, err := datadir.OpenImage(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	source, err := datadir.NewReader(image)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, source.Close()) }()
	p, err := readPosition(source.DB)
	if err != nil || p.index <= m.position.index {
		return err
	}
	var tables []string
	for from := []byte{0}; from != nil; {
		tables = append(tables, filepath.Join(dir, strconv.Itoa(len(tables))+".sst"))
		if from, err = writeTable(source, tables[len(tables)-1], from); err != nil {
			return err
		}
	}
	_, err = m.store.Tier.InvalidateAll(written(p.commit)) // misses now wait for the new data
	if err := cmp.Or(err, m.store.Dir.DB.Ingest(context.Background(), tables), m.store.Pipeline.Err()); err != nil {
		m.jump(m.position)
		return err
	}
	m.jump(p)
	m.store.OnInstall()
	return nil
}

// writeTable copies a table's worth of keys, and returns the first that it left, if any.
func writeTable(r *datadir.Reader, path string, from []byte) (next []byte, err error) {
	f, err := vfs.Default.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, err
	}
	w := sstable.NewWriter(objstorageprovider.NewFileWritable(f), r.Options.MakeWriterOptions(len(r.Options.Levels)-1, index.Format.MaxTableFormat()))
	end, size := []byte{0xff}, 0
	_, err = index.ScanKeys(r.DB, from, end, func(key, value []byte) (bool, error) {
		if size >= installedTableSize {
			next = bytes.Clone(key)
			end = next
			return false, nil
		}
		size += len(key) + len(value)
		return true, w.Set(key, value)
	})
	return next, errors.Join(err, w.DeleteRange(from, end), w.Close())
}
