package datadir

import (
	"bytes"
	"context"
	"errors"
	"path/filepath"
	"strconv"

	"github.com/cairn-kv/cairn/store/internal/record"
)

const copiedTableSize = 32 << 20

// ItemEncoder returns what a table should hold for an item, whose Value has been read.
type ItemEncoder func(key []byte, it *record.Item) ([]byte, error)

// WriteTables copies all that Scan visits into tables in dir, for a Pebble to ingest. They
// also delete whatever else that Pebble has below record.LocalSpace.
func (r *Reader) WriteTables(ctx context.Context, dir string, encode ItemEncoder) (tables []string, err error) {
	for from := []byte{0}; from != nil; {
		tables = append(tables, filepath.Join(dir, strconv.Itoa(len(tables))+".sst"))
		if from, err = r.writeTable(ctx, tables[len(tables)-1], from, encode); err != nil {
			return nil, err
		}
	}
	return tables, nil
}

// writeTable copies a table's worth of keys, and returns the first that it left, if any.
func (r *Reader) writeTable(ctx context.Context, path string, from []byte, encode ItemEncoder) (next []byte, err error) {
	w, err := r.NewTable(path)
	if err != nil {
		return nil, err
	}
	end, size := []byte(record.LocalSpace), 0
	err = r.Scan(from, func(name, value []byte, it *record.Item) (_ bool, err error) {
		if size >= copiedTableSize {
			next = bytes.Clone(name)
			end = next
			return false, nil
		}
		if it != nil {
			if value, err = encode(name[1:], it); err != nil {
				return false, err
			}
		}
		size += len(name) + len(value)
		return true, errors.Join(w.Set(name, value), ctx.Err())
	})
	return next, errors.Join(err, w.DeleteRange(from, end), w.Close())
}
