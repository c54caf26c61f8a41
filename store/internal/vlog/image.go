package vlog

import (
	"cmp"
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Image is a log and its index at rest.
type Image struct {
	Values

	// Index shows Pebble together with the rest of the log.
	Index pebble.Reader

	sealed []uint64 // those that hold values
}

// OpenImage replays a log over a Pebble that is open for reading, in memory.
func OpenImage(db *pebble.DB, c wal.Config) (_ *Image, err error) {
	from, err := flushedPosition(db)
	if err != nil {
		return nil, err
	}
	log, err := wal.Load(c)
	if err != nil {
		return nil, err
	}
	b := db.NewIndexedBatch()
	image := &Image{Values: Values{log}, Index: b}
	var x indexer
	end, err := replay(log, from, func(r wal.Record) error { return x.index(r, b, b) })
	var list segments
	if err == nil {
		list, err = readSegments(b)
	}
	if err = cmp.Or(err, list.check(log)); err != nil {
		return nil, errors.Join(err, image.Close())
	}
	for _, s := range log.Segments() {
		if list[s.Number] != nil && s.Number < end.Segment {
			image.sealed = append(image.sealed, s.Number)
		}
	}
	return image, nil
}

// Verify reads every sealed segment that holds values, and tells progress of the bytes.
// It returns an error for each one that is damaged.
func (i *Image) Verify(ctx context.Context, progress func(bytes int64)) (damage []error) {
	for _, number := range i.sealed {
		err := i.log.Scan(number, func(r wal.Record) error {
			progress(int64(len(r.Body)))
			return ctx.Err()
		})
		if err != nil && ctx.Err() == nil {
			damage = append(damage, err)
		}
	}
	return damage
}

// Close releases the Image, but not Pebble.
func (i *Image) Close() error { return errors.Join(i.Index.Close(), i.log.Close()) }
