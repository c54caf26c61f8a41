package store

import (
	"bytes"
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// One call of Sweep.Next looks at no more than this.
const (
	sweepItems = 2048
	sweepBytes = 1 << 20

	// entryOverhead is about what an entry takes in a table beyond its key and value.
	entryOverhead = 12
)

// Sweep is one pass over all items, made a piece at a time. It removes the
// expired ones, and counts the rest for Stats. It holds nothing between pieces,
// so it may be paced freely or abandoned. Package compaction runs sweeps.
//
// It never removes an item that was written or touched after it looked.
type Sweep struct {
	// Evict, if set, is asked about each live item, and has it removed by
	// returning true. It must not block.
	Evict func(Candidate) bool

	db     *DB
	cursor []byte
	census *census
	doomed []doomedItem
}

// Candidate describes an item to Sweep.Evict.
type Candidate struct {
	Size int    // before compression
	CAS  uint64 // an item written earlier has a smaller one
	Hot  bool   // it is in the hot tier
	Read Time   // when it was last read from there, or 0
}

// Piece is what one call of Sweep.Next covered.
type Piece struct {
	Span Span

	// Live is the bytes that the items in Span take before compression. Dead is
	// the bytes of old versions and tombstones there, which Compact would free.
	Live, Dead int64

	// More is set unless this was the last piece.
	More bool
}

type doomedItem struct {
	key     []byte
	evicted bool // as against expired
	expiry  Time
	cas     uint64
	age     Time
}

// NewSweep begins a pass.
func (db *DB) NewSweep() *Sweep { return &Sweep{db: db} }

// Next sweeps the next piece. Unless it evicts, it then rests while clients are reading.
func (s *Sweep) Next() (Piece, error) {
	now, err := s.db.begin()
	if err != nil {
		return Piece{}, err
	}
	start := time.Now()
	var piece Piece
	var seen Commit
	s.doomed = s.doomed[:0]
	err = s.db.reading(func(pdb *pebble.DB) (err error) {
		if seen, err = s.db.log.applyAll(); err != nil {
			return err
		}
		if s.census == nil {
			s.census = s.db.newCensus(now, seen)
			s.db.counts.missed.Store(false)
		}
		piece, err = s.look(pdb, now)
		return err
	})
	for i := 0; i < len(s.doomed) && err == nil; i++ {
		if err = s.db.removeUnchanged(&s.doomed[i], seen); errors.Is(err, ErrNoLeader) {
			s.db.counts.missed.Store(true) // only a group's leader removes items
			err = nil
			break
		}
	}
	if err != nil {
		return Piece{}, err
	}
	if s.cursor = piece.Span.To; !piece.More {
		s.db.counts.offer(s.census)
		s.db.counts.swept.Store(s.census)
		s.census = nil
	} else if s.Evict == nil {
		s.db.rest(time.Since(start))
	}
	return piece, nil
}

func (s *Sweep) look(pdb *pebble.DB, now Time) (Piece, error) {
	piece := Piece{Span: Span{From: s.cursor}}
	var it Item
	var items, size int64
	lower, upper := piece.Span.bounds()
	stats, err := scanCounting(pdb, lower, upper, func(key, record []byte) (bool, error) {
		entry := int64(len(key) + len(record) + entryOverhead)
		key = key[1:]
		if piece.More = items == sweepItems || size >= sweepBytes; piece.More {
			piece.Span.To = bytes.Clone(key)
			piece.Dead -= entry // it belongs to the next piece
			return false, nil
		}
		items, size = items+1, size+entry
		if err := decodeRecord(key, record, &it); err != nil {
			return false, err
		}
		expired := it.expired(now)
		if expired || !it.Held && s.Evict != nil && s.Evict(s.db.candidate(key, &it, int(entry))) {
			s.doomed = append(s.doomed, doomedItem{bytes.Clone(key), !expired, it.Expiry, it.CAS, now - it.Written})
			return true, nil
		}
		piece.Live += entry
		s.census.add(key, &it)
		return true, nil
	})
	piece.Dead += int64(stats.KeyBytes+stats.ValueBytes+stats.PointCount*entryOverhead) - piece.Live
	return piece, err
}

func (db *DB) candidate(key []byte, it *Item, size int) Candidate {
	c := Candidate{Size: size, CAS: it.CAS}
	p := db.tier.placeOf(key)
	p.shard.mu.Lock()
	defer p.shard.mu.Unlock()
	if e := p.shard.cache.Get(key, p.hash); e != nil {
		if c.Hot = true; e.Meta().Fetched {
			c.Read = Time(e.Meta().Accessed) * Second
		}
	}
	return c
}

// removeUnchanged removes an item unless it has changed since the commit that the
// sweep saw. It reads the item again only if its stripe has been written.
func (db *DB) removeUnchanged(d *doomedItem, seen Commit) error {
	now, err := db.enterWriter()
	if err != nil {
		return err
	}
	defer db.gate.RUnlock()
	if err := db.log.makeRoom(); err != nil {
		return err
	}
	p := db.tier.placeOf(d.key)
	lock := db.tier.keyLock(p)
	lock.Lock()
	defer lock.Unlock()
	p.shard.mu.Lock()
	written := db.tier.stamp(p) > seen
	p.shard.mu.Unlock()
	if written {
		var it Item
		if found, _, err := db.find(p, d.key, &it, now, false); err != nil || !found || it.CAS != d.cas || it.Expiry != d.expiry {
			db.counts.missed.Store(true)
			return err
		}
	}
	p.shard.mu.Lock()
	defer p.shard.mu.Unlock()
	c, err := db.log.add(func(b *pebble.Batch) error { return deleteItem(b, d.key) })
	if err != nil {
		return err
	}
	db.tier.invalidate(p, d.key, c)
	db.events.removed(d)
	return nil
}
