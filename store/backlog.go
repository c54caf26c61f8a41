package store

import "sync/atomic"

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
	c := db.counts.swept.Load()
	if c == nil {
		return Backlog{Any: true, Flushed: true}
	}
	b := Backlog{
		Items: c.items, Expired: c.expiredBy(now),
		Written: db.log.written.Load() - c.written, Removed: db.events.deletes.Load() - c.deletes,
		Flushed: db.flushDue(now) || db.events.flushes.Load() != c.flushes,
	}
	b.Any = b.Flushed || !c.holds(db.log.newest(), now) || db.counts.missed.Load()
	return b
}

// events counts what happens in a DB.
type events struct {
	// These only grow.
	deletes, flushes atomic.Uint64

	// ResetStats zeroes these.
	reclaimed, evicted, evictedExpiring, refused atomic.Uint64
	stalls, stallMicros                          atomic.Uint64

	evictedAge atomic.Int64 // of the latest item evicted, as a Time
	stalledAt  atomic.Int64 // when Pebble began to hold writes back, in Unix microseconds
}

func (e *events) removed(d *doomedItem) {
	if !d.evicted {
		e.reclaimed.Add(1)
		return
	}
	e.evicted.Add(1)
	e.evictedAge.Store(int64(d.age))
	if d.expiry != Never {
		e.evictedExpiring.Add(1)
	}
}

func (e *events) reset() {
	for _, n := range []*atomic.Uint64{&e.reclaimed, &e.evicted, &e.evictedExpiring, &e.refused, &e.stalls, &e.stallMicros} {
		n.Store(0)
	}
}
