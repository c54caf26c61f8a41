package store

import (
	"bytes"

	"github.com/cockroachdb/pebble/v2"
)

// One call of Sweep.Next looks at no more than this.
const (
	sweepItems = 2048
	sweepBytes = 1 << 20
)

// Sweep is one pass over all items, made a piece at a time. It counts the
// items for Stats. It holds nothing between pieces, so it may be paced freely
// or abandoned. Package compaction runs sweeps in the background.
type Sweep struct {
	db     *DB
	cursor []byte
	census *census
}

// SweepDue reports whether an item has been written or has expired since the
// latest count.
func (db *DB) SweepDue() bool {
	now := db.Now()
	c := db.counts.get()
	return c == nil || db.flushDue(now) || !c.holds(db.log.newest(), now)
}

// NewSweep begins a pass.
func (db *DB) NewSweep() *Sweep { return &Sweep{db: db} }

// Next sweeps the next piece, and reports whether any is left.
func (s *Sweep) Next() (more bool, err error) {
	now, err := s.db.begin()
	if err != nil {
		return false, err
	}
	err = s.db.reading(func(pdb *pebble.DB) error {
		seen, err := s.db.log.applyAll()
		if err != nil {
			return err
		}
		if s.census == nil {
			s.census = &census{began: now, commit: seen}
		}
		items, size := 0, 0
		return scanItems(pdb, Span{From: s.cursor}, func(key []byte, it *Item) bool {
			if more = items == sweepItems || size >= sweepBytes; more {
				s.cursor = bytes.Clone(key)
				return false
			}
			items, size = items+1, size+len(it.Value)
			if it.Live(now) {
				s.census.add(key, it)
			}
			return true
		})
	})
	if err == nil && !more {
		s.db.counts.offer(s.census)
		s.cursor, s.census = nil, nil
	}
	return more && err == nil, err
}
