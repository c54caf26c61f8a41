package store

import (
	"bytes"
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/tally"
)

// One call of Sweep.Next looks at no more than this.
const (
	sweepItems = 2048
	sweepBytes = 1 << 20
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
	result *sweepResult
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

// sweepResult is what a sweep counted, and the DB's counts of events when it began.
type sweepResult struct {
	tally.Count
	written, deletes, flushes uint64
}

// NewSweep begins a pass.
func (db *DB) NewSweep() *Sweep { return &Sweep{db: db} }

// Next sweeps the next piece. Unless it evicts, it then rests while clients are reading.
func (s *Sweep) Next() (Piece, error) {
	db := s.db
	now, err := db.begin()
	if err != nil {
		return Piece{}, err
	}
	start := time.Now()
	var piece Piece
	var seen uint64
	s.doomed = s.doomed[:0]
	err = db.withEveryWrite(func(pdb *pebble.DB, newest uint64) (err error) {
		if seen = newest; s.result == nil {
			s.result = &sweepResult{tally.Count{Began: int64(now), Commit: seen}, db.commits.Written(), db.events.deletes.Load(), db.events.flushes.Load()}
			db.sweepMissed.Store(false)
		}
		piece, err = s.look(pdb, now)
		return err
	})
	for i := 0; i < len(s.doomed) && err == nil; i++ {
		if err = db.removeUnchanged(&s.doomed[i], seen); errors.Is(err, ErrNoLeader) {
			db.sweepMissed.Store(true) // only a group's leader removes items
			err = nil
			break
		}
	}
	if err != nil {
		return Piece{}, err
	}
	if s.cursor = piece.Span.To; !piece.More {
		db.counts.Offer(&s.result.Count)
		db.swept.Store(s.result)
		s.result = nil
	} else if s.Evict == nil {
		db.throttle.Rest(time.Since(start))
	}
	return piece, nil
}

func (s *Sweep) look(pdb *pebble.DB, now Time) (Piece, error) {
	piece := Piece{Span: Span{From: s.cursor}}
	var items, bytesSeen int
	passed, err := index.Scan(pdb, s.cursor, nil, func(key []byte, it *record.Item, size int) bool {
		if piece.More = items == sweepItems || bytesSeen >= sweepBytes; piece.More {
			piece.Span.To = bytes.Clone(key)
			piece.Dead -= int64(size) // it belongs to the next piece
			return false
		}
		items, bytesSeen = items+1, bytesSeen+size
		expired := it.Expired(int64(now))
		if expired || !it.Held && s.Evict != nil && s.Evict(s.db.candidate(key, it, size)) {
			s.doomed = append(s.doomed, doomedItem{bytes.Clone(key), !expired, Time(it.Expiry), it.CAS, now - Time(it.Written)})
			return true
		}
		piece.Live += int64(size)
		s.result.Add(key, it)
		return true
	})
	piece.Dead += passed - piece.Live
	return piece, err
}

func (db *DB) candidate(key []byte, it *record.Item, size int) Candidate {
	meta, hot := db.tier.Describe(key)
	c := Candidate{Size: size, CAS: it.CAS, Hot: hot}
	if meta.Fetched {
		c.Read = Time(meta.Accessed) * Second
	}
	return c
}

// removeUnchanged removes an item unless it has changed since the commit that the
// sweep saw. It reads the item again only if its stripe has been written.
func (db *DB) removeUnchanged(d *doomedItem, seen uint64) error {
	now, err := db.enterWriter()
	if err != nil {
		return err
	}
	defer db.gate.RUnlock()
	if err := db.commits.MakeRoom(); err != nil {
		return err
	}
	slot := db.tier.Locate(d.key)
	lock := db.tier.KeyLock(slot)
	lock.Lock()
	defer lock.Unlock()
	if db.tier.Stamp(slot) > seen {
		var it Item
		if found, _, err := db.find(slot, d.key, &it, now, false); err != nil || !found || it.CAS != d.cas || it.Expiry != d.expiry {
			db.sweepMissed.Store(true)
			return err
		}
	}
	_, err = db.tier.Invalidate(slot, d.key, func() (uint64, error) {
		return db.commits.Add(func(b *pebble.Batch) error { return index.Delete(b, d.key) })
	})
	if err == nil {
		db.events.removed(d)
	}
	return err
}

// Backlog is what has happened since the latest whole Sweep began.
type Backlog struct {
	// Any is false if a sweep would find nothing new.
	Any bool

	// Items is how many that sweep counted.
	Items uint64

	// Written counts every effect, and Removed the deletes among them.
	Written, Removed uint64

	// Expired is a lower bound on the counted items that have expired since.
	Expired uint64

	// Flushed is set after a Flush, and before the first sweep.
	Flushed bool
}

// Backlog reports how much a Sweep would have to do.
func (db *DB) Backlog() Backlog {
	now := db.Now()
	c := db.swept.Load()
	if c == nil {
		return Backlog{Any: true, Flushed: true}
	}
	b := Backlog{
		Items: c.Items, Expired: c.ExpiredBy(int64(now)),
		Written: db.commits.Written() - c.written, Removed: db.events.deletes.Load() - c.deletes,
		Flushed: db.flushDue(now) || db.events.flushes.Load() != c.flushes,
	}
	b.Any = b.Flushed || !c.Holds(db.commits.Newest(), int64(now)) || db.sweepMissed.Load()
	return b
}
