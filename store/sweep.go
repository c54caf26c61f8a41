package store

import (
	"bytes"
	"cmp"
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/reads"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/tally"
	"github.com/cairn-kv/cairn/store/internal/throttle"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

// One call of Sweep.Next looks at no more than this.
const (
	sweepItems = 2048
	sweepBytes = 1 << 20
)

const sampleItems = 4096

// Sweep is one pass over all items, made a piece at a time. It removes the
// expired ones, and counts the rest for Stats and Segments. It holds nothing between pieces,
// so it may be paced freely or abandoned. Package compaction runs sweeps.
//
// It never removes an item that was written or touched after it looked. It passes over the
// keys of a damaged block.
type Sweep struct {
	// Evict, if set, is asked about each live item, and has it removed by
	// returning true. It must not block.
	Evict func(Candidate) bool

	db       *DB
	cursor   []byte
	partial  bool // it does not begin at the first key, or end at the last
	result   *sweepResult
	live     *vlog.Count
	removals []removal
}

// Candidate describes an item to Sweep.Evict.
type Candidate struct {
	Size int    // before compression
	CAS  uint64 // the one that the DB issued, so an item written earlier has a smaller one
	Hot  bool   // it is in the hot tier
	Read Time   // when it was last read from there, or 0

	// InLog is set if its value is in the log. In a Sweep, Size then leaves that out.
	InLog bool

	reads *reads.Filter
	hash  uint64
}

// ReadLately reports whether the item has a second chance. Only a DB that evicts knows.
func (c Candidate) ReadLately() bool { return c.reads != nil && c.reads.Has(c.hash) }

// Spare uses up a second chance, and reports whether the item had one. Each read gives it
// another, up to three.
func (c Candidate) Spare() bool { return c.reads != nil && c.reads.Spend(c.hash) }

// Piece is what one call of Sweep.Next covered.
type Piece struct {
	Span Span

	// Live is the bytes that the items in Span take before compression. Dead is
	// the bytes of old versions and tombstones there, which Compact would free.
	Live, Dead int64

	// More is set unless this was the last piece.
	More bool
}

type removal struct {
	key     []byte
	item    record.Item // without its value
	removed bool        // and Pebble shows that
}

// sweepResult is what a sweep counted, and the DB's counts of events when it began.
type sweepResult struct {
	tally.Count
	written, deletes, flushes uint64
	logged                    int64
}

// NewSweep begins a pass.
func (db *DB) NewSweep() *Sweep { return &Sweep{db: db} }

// SweepFrom begins a pass at a key. It counts nothing for Stats or Segments.
func (db *DB) SweepFrom(key []byte) *Sweep {
	return &Sweep{db: db, cursor: bytes.Clone(key), partial: true}
}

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
	s.removals = s.removals[:0]
	err = db.withEveryWrite(func(pdb *pebble.DB, newest uint64) (err error) {
		seen = newest
		if s.result == nil && !s.partial {
			s.result = &sweepResult{
				tally.Count{Began: int64(now), Commit: seen}, db.commits.Written(), db.events.deletes.Load(), db.events.flushes.Load(), db.log.Logged(),
			}
			s.live = db.log.BeginCount()
			db.sweepMissed.Store(false)
			db.events.sweeps.Add(1)
			db.events.sweeping.Store(true)
		}
		piece, err = s.look(pdb, now)
		return err
	})
	if err == nil {
		err = db.removeEachUnchanged(s.removals, seen, now)
	}
	if err != nil {
		return Piece{}, err
	}
	s.cursor = piece.Span.To
	if s.partial {
		return piece, nil
	}
	for i := range s.removals {
		if d := &s.removals[i]; !d.removed {
			s.live.Add(d.key, &d.item)
		}
	}
	if !piece.More {
		s.live.Finish()
		db.counts.Offer(&s.result.Count)
		db.swept.Store(s.result)
		db.events.sweeping.Store(false)
		s.result = nil
	} else if s.Evict == nil {
		db.throttle.Rest(throttle.Scans, time.Since(start))
	}
	return piece, nil
}

func (s *Sweep) look(pdb *pebble.DB, now Time) (Piece, error) {
	piece := Piece{Span: Span{From: s.cursor}}
	var items, bytesSeen int
	next := bytes.Clone(s.cursor) // the first key that has not been seen
	passed, err := index.Scan(pdb, s.cursor, nil, func(key []byte, it *record.Item, size int) bool {
		piece.More = items == sweepItems || bytesSeen >= sweepBytes
		if piece.More {
			piece.Span.To = bytes.Clone(key)
			piece.Dead -= int64(size) // it belongs to the next piece
			return false
		}
		items++
		bytesSeen += size
		next = append(append(next[:0], key...), 0)
		if s.db.shouldRemove(key, it, size, now, s.Evict) {
			s.removals = append(s.removals, removal{key: bytes.Clone(key), item: *it})
			s.removals[len(s.removals)-1].item.Value = nil
			return true
		}
		piece.Live += int64(size)
		if !s.partial {
			s.result.Add(key, it)
			s.live.Add(key, it)
		}
		return true
	})
	piece.Dead += passed - piece.Live
	if !s.partial {
		s.db.events.checked.Add(uint64(items))
	}
	if damage.As(err) == nil {
		return piece, err
	}
	// Pebble has logged it, and the items beyond it still need their sweep.
	piece.Span.To = index.ItemPastDamage(pdb, next)
	piece.More = piece.Span.To != nil
	if !s.partial {
		s.result.Partial, s.live.Partial = true, true
	}
	return piece, nil
}

func (db *DB) shouldRemove(key []byte, it *record.Item, size int, now Time, evict func(Candidate) bool) bool {
	return it.Expired(int64(now)) || !it.Held && evict != nil && evict(db.candidate(key, it, size))
}

func (db *DB) candidate(key []byte, it *record.Item, size int) Candidate {
	slot := db.tier.Locate(key)
	meta, hot := db.tier.Describe(slot, key)
	c := Candidate{Size: size, CAS: it.CAS, Hot: hot, InLog: it.InLog(), reads: db.reads, hash: slot.Hash}
	if meta.Fetched {
		c.Read = Time(meta.Accessed) * Second
	}
	return c
}

// Sample shows a few thousand items from all over the keys, at a cost that does not depend
// on their number. Each stands for about weight bytes of Usage.Tables. visit may keep the key.
func (db *DB) Sample(visit func(key []byte, c Candidate, weight int64)) error {
	return db.dir.Use(func(pdb *pebble.DB) error {
		return index.Sample(pdb, sampleItems, func(key []byte, it *record.Item, size int, weight int64) {
			if !it.Held {
				visit(key, db.candidate(key, it, size), weight)
			}
		})
	})
}

// removeEachUnchanged removes the items that have not changed since the commit seen. It marks
// them once that is certain, which in a group means committed.
func (db *DB) removeEachUnchanged(removals []removal, seen uint64, now Time) error {
	var first, last uint64
	for i := range removals {
		before := db.candidate(removals[i].key, &removals[i].item, 0)
		c, err := db.removeUnchanged(&removals[i], seen)
		if errors.Is(err, ErrNoLeader) { // only a group's leader removes items
			db.sweepMissed.Store(true)
			break
		} else if err != nil {
			return err
		}
		removals[i].removed = c != 0
		if c == 0 {
			db.sweepMissed.Store(true)
			continue
		}
		db.events.removed(&removals[i].item, before, now)
		first, last = cmp.Or(first, c), c
	}
	err := db.dir.Use(func(*pebble.DB) error { return db.commits.Apply(last) })
	if err != nil && !errors.Is(err, ErrNoLeader) {
		return err
	}
	if err != nil || !Commit(db.commits.Applied()).Covers(Commit(first)) { // some may have been lost with the leader
		for i := range removals {
			removals[i].removed = false
		}
	}
	return nil
}

// removeUnchanged returns the commit of the removal, or 0 if the item has changed. It
// reads the item again only if its stripe has been written.
func (db *DB) removeUnchanged(d *removal, seen uint64) (uint64, error) {
	now, err := db.enterWriter()
	if err != nil {
		return 0, err
	}
	defer db.gate.RUnlock()
	if err := db.commits.MakeRoom(); err != nil {
		return 0, err
	}
	slot := db.tier.Locate(d.key)
	lock := db.tier.KeyLock(slot)
	lock.Lock()
	defer lock.Unlock()
	if db.tier.LastWrite(slot) > seen {
		var it Item
		if f, err := db.find(slot, d.key, &it, now, false, false); err != nil || !f.found || it.Version() != d.item.CAS || it.Expiry != Time(d.item.Expiry) {
			return 0, err
		}
	}
	return db.tier.Invalidate(slot, d.key, func() (uint64, error) {
		return db.commits.Add(func(b *pebble.Batch) error { return index.Delete(b, d.key) })
	})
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

	// Logged is the bytes by which the segments that hold values have grown.
	Logged int64
}

// Backlog reports how much a Sweep would have to do.
func (db *DB) Backlog() Backlog {
	now := db.Now()
	c := db.swept.Load()
	if c == nil {
		return Backlog{Any: true, Flushed: true, Logged: db.log.Logged()}
	}
	b := Backlog{
		Items: c.Items, Expired: c.ExpiredBy(int64(now)),
		Written: db.commits.Written() - c.written, Removed: db.events.deletes.Load() - c.deletes,
		Flushed: db.flushDue(now) || db.events.flushes.Load() != c.flushes,
		Logged:  db.log.Logged() - c.logged,
	}
	b.Any = b.Flushed || !c.Holds(db.commits.Newest(), int64(now)) || db.sweepMissed.Load()
	return b
}
