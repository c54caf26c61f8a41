package replica

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"path/filepath"
	"strconv"

	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

const installedTableSize = 32 << 20

// Install replaces the data with that of the checkpoint in dir. It logs the large values,
// and writes the rest as tables which also delete whatever lies in their spans, and Pebble takes them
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
	p, err := readPosition(source.Index)
	if err != nil || p.index <= m.position.index {
		return err
	}
	imported := m.store.Dir.Log.BeginImport()
	defer imported.End()
	var tables []string
	for from := []byte{0}; from != nil; {
		tables = append(tables, filepath.Join(dir, strconv.Itoa(len(tables))+".sst"))
		if from, err = writeTable(source, imported, tables[len(tables)-1], from); err != nil {
			return err
		}
	}
	_, err = m.store.Tier.InvalidateAll(written(p.commit)) // misses now wait for the new data
	if err := cmp.Or(err, imported.Ingest(context.Background(), tables), m.store.Pipeline.Err()); err != nil {
		m.jump(m.position)
		return err
	}
	m.jump(p)
	m.store.OnInstall()
	return nil
}

// writeTable copies a table's worth of keys, and returns the first that it left, if any.
func writeTable(r *datadir.Reader, imported vlog.Import, path string, from []byte) (next []byte, err error) {
	w, err := r.NewTable(path)
	if err != nil {
		return nil, err
	}
	end, size := []byte(record.LocalSpace), 0
	err = r.Scan(from, func(name, value []byte, it *record.Item) (_ bool, err error) {
		if size >= installedTableSize {
			next = bytes.Clone(name)
			end = next
			return false, nil
		}
		if it != nil {
			if value, err = imported.Record(name[1:], it); err != nil {
				return false, err
			}
		}
		size += len(name) + len(value)
		return true, w.Set(name, value)
	})
	return next, errors.Join(err, w.DeleteRange(from, end), w.Close())
}
