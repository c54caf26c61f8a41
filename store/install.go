package store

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
)

const installedTableSize = 32 << 20

// Install replaces the data with that of the checkpoint in dir. It rewrites that
// as tables which also delete whatever lies in their spans, and Pebble takes them
// in one step. So reads go on meanwhile, and a crash leaves the old data or the new.
func (m machine) Install(dir string) (err error) {
	image, lock, err := OpenImage(dir)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, lock.Close()) }()
	source, err := NewReader(image)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, source.Close()) }()
	p, err := readPosition(source.db)
	if err != nil || p.index <= m.position.index {
		return err
	}
	var tables []string
	for from := []byte{0}; from != nil; {
		tables = append(tables, filepath.Join(dir, strconv.Itoa(len(tables))+".sst"))
		if from, err = source.writeTable(tables[len(tables)-1], from); err != nil {
			return err
		}
	}
	db := m.db
	db.tier.exclusively(func() { db.tier.empty(p.commit) }) // misses now wait for the new data
	if err := cmp.Or(db.dir.db.Ingest(context.Background(), tables), db.Err()); err != nil {
		m.jump(m.position)
		return err
	}
	m.jump(p)
	db.events.flushes.Add(1) // the crawler has the old data to clear away
	return nil
}

// writeTable copies a table's worth of keys, and returns the first that it left, if any.
func (r *Reader) writeTable(path string, from []byte) (next []byte, err error) {
	f, err := vfs.Default.Create(path, vfs.WriteCategoryUnspecified)
	if err != nil {
		return nil, err
	}
	w := sstable.NewWriter(objstorageprovider.NewFileWritable(f), r.options.MakeWriterOptions(len(r.options.Levels)-1, pebbleFormat.MaxTableFormat()))
	end, size := []byte{0xff}, 0
	err = scanKeys(r.db, from, end, func(key, value []byte) (bool, error) {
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
