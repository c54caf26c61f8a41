package vlog

import (
	"bytes"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Scrub reads a sealed segment, and so marks it as damaged or sound. It tells progress of the
// bytes, which may stop it.
func (s *Store) Scrub(number uint64, progress func(bytes int64) error) error {
	return s.log.Scan(number, func(r wal.Record) error { return progress(int64(len(r.Body))) })
}

// emptyByIndex is empty for a segment that cannot be read through. It scans the whole index.
func (s *Store) emptyByIndex(number uint64, evacuate func([]Entry) error) error {
	const pieceItems = 1 << 16 // between which the scan holds nothing
	for from, more := []byte(nil), true; more; {
		var entries []Entry
		passed := 0
		more = false
		_, err := index.Scan(s.config.DB, from, nil, func(key []byte, it *record.Item, _ int) bool {
			if passed++; passed > pieceItems || len(entries) == lookupItems {
				from, more = bytes.Clone(key), true
			} else if it.Place.Segment == number {
				entries = append(entries, Entry{Key: bytes.Clone(key), Item: *it})
			}
			return !more
		})
		if err == nil {
			err = evacuate(entries)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
