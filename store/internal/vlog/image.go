package vlog

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Image is a log and its index at rest.
type Image struct {
	Values

	// Index shows Pebble together with the rest of the log.
	Index pebble.Reader

	// Sealed is the sealed segments that hold values.
	Sealed []uint64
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
	if err == nil {
		err = list.check(log)
	}
	if err != nil {
		return nil, errors.Join(err, image.Close())
	}
	for _, s := range log.Segments() {
		if list[s.Number] != nil && s.Number < end.Segment {
			image.Sealed = append(image.Sealed, s.Number)
		}
	}
	return image, nil
}

// Close releases the Image, but not Pebble.
func (i *Image) Close() error { return errors.Join(i.Index.Close(), i.log.Close()) }
