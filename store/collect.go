package store

import (
	"cmp"
	"context"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/throttle"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

// Segment is a part of the log that holds large values.
type Segment struct {
	Number uint64

	// Size is the bytes that it takes, and Live an upper bound on those that items still
	// need. Each whole Sweep renews that.
	Size, Live int64

	// CAS is about that of the items that were being written when it was.
	CAS uint64

	// Active is set while it is being written.
	Active bool

	// Damaged is set once a read has found so.
	Damaged bool
}

// Segments lists the segments that hold values, oldest first.
func (db *DB) Segments() []Segment {
	all := db.log.Segments()
	list := make([]Segment, len(all))
	for i, s := range all {
		list[i] = Segment(s)
	}
	return list
}

// Collect gives back the room of a segment. It removes the items there that have expired,
// and those for which evict, if it is set, returns true. It moves the values of the others
// to the end of the log, which clients cannot tell. An open Snapshot delays the return of
// the room, but not the call. If the disk has no room for the move, the error is ErrNoSpace.
//
// A damaged segment can be collected if the damage is in dead data. Otherwise a DB that evicts
// drops the damaged items, and any other keeps the segment and returns ErrDamaged.
func (db *DB) Collect(ctx context.Context, segment uint64, evict func(Candidate) bool) error {
	db.collecting.Lock()
	defer db.collecting.Unlock()
	if db.closing() {
		return ErrClosed
	}
	if err := db.space.CheckMove(db.log.Live(segment)); err != nil {
		return err
	}
	resumed, passed, logged := time.Now(), int64(0), db.log.Logged()
	return db.log.Collect(ctx, segment, func(entries []vlog.Entry) error {
		for _, e := range entries {
			passed += int64(e.Item.Size())
		}
		seen := db.commits.Applied()
		entries, err := db.log.Current(entries)
		for n := 0; len(entries) > 0 && err == nil; entries = entries[n:] {
			if db.closing() {
				return ErrClosed
			}
			if db.log.Logged()-logged < passed { // it must keep up with the log
				db.throttle.Rest(throttle.HoldingRoom, time.Since(resumed))
			}
			resumed = time.Now()
			n = pieceOf(entries)
			err = cmp.Or(db.evacuate(entries[:n], seen, evict), ctx.Err())
		}
		return err
	})
}

// pieceOf returns how many of the entries make a piece of work between two rests.
func pieceOf(entries []vlog.Entry) (n int) {
	const pieceItems, pieceBytes = 64, 1 << 20
	for size := 0; n < min(len(entries), pieceItems) && size < pieceBytes; n++ {
		size += entries[n].Item.Size()
	}
	return n
}

// evacuate removes or moves items that were current after the commit seen.
func (db *DB) evacuate(entries []vlog.Entry, seen uint64, evict func(Candidate) bool) error {
	now, err := db.begin()
	if err != nil {
		return err
	}
	var removals []removal
	kept := entries[:0]
	for _, e := range entries {
		if e.Damage == nil && db.shouldRemove(e.Key, &e.Item, len(e.Key)+e.Item.Size(), now, evict) {
			removals = append(removals, removal{key: e.Key, item: e.Item})
		} else {
			kept = append(kept, e)
		}
	}
	if err := db.removeEachUnchanged(removals, seen, now); err != nil {
		return err
	}
	for _, d := range removals {
		if !d.removed {
			kept = append(kept, vlog.Entry{Key: d.key, Item: d.item})
		}
	}
	err = db.log.Move(kept)
	for i := 0; i < len(kept) && err == nil; i++ {
		if kept[i].Damage != nil {
			err = db.dropDamaged(kept[i])
		}
	}
	return err
}

// dropDamaged succeeds only once Pebble shows that the entry is no item's value.
func (db *DB) dropDamaged(e vlog.Entry) error {
	if !db.mayDrop(e.Damage) {
		return e.Damage
	}
	_, err := db.drop(e.Key, lostValue(e.Damage, &e.Item))
	if err == nil {
		err = db.withEveryWrite(func(*pebble.DB, uint64) error { return nil })
	}
	if err != nil {
		return err
	}
	left, err := db.log.Current([]vlog.Entry{{Key: e.Key, Item: e.Item}})
	if len(left) > 0 {
		return e.Damage
	}
	return err
}

// AwaitSnapshots returns once every Snapshot that is open now has been closed. Until then
// a compaction cannot free what has been removed.
func (db *DB) AwaitSnapshots(ctx context.Context) error { return db.log.AwaitPins(ctx) }
