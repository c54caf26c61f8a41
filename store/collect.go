package store

import (
	"context"
	"time"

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
}

// Segments lists the segments that hold values, oldest first.
func (db *DB) Segments() []Segment {
	all := db.dir.Log.Segments()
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
func (db *DB) Collect(ctx context.Context, segment uint64, evict func(Candidate) bool) error {
	db.collecting.Lock()
	defer db.collecting.Unlock()
	if db.space.Stopped() {
		return ErrClosed
	}
	log := db.dir.Log
	if err := db.space.CheckMove(log.Live(segment)); err != nil {
		return err
	}
	resumed, passed, logged := time.Now(), int64(0), log.Logged()
	return log.Collect(ctx, segment, func(entries []vlog.Entry) ([]vlog.Entry, error) {
		if db.space.Stopped() {
			return nil, ErrClosed
		}
		for _, e := range entries {
			passed += int64(e.Size())
		}
		// It must keep up with the log, and under a cap room may not wait.
		if db.options.MaxDisk == 0 && log.Logged()-logged < passed {
			db.throttle.Rest(time.Since(resumed))
		}
		resumed = time.Now()
		return db.sift(entries, evict)
	})
}

// sift returns the entries that may still be the values of items, after removing those
// items that it should.
func (db *DB) sift(entries []vlog.Entry, evict func(Candidate) bool) (kept []vlog.Entry, err error) {
	now, err := db.begin()
	if err != nil {
		return nil, err
	}
	var doomed []doomedItem
	var doomedEntries []vlog.Entry
	seen := db.commits.Applied()
	unchanged := func(key []byte) bool { return db.tier.Stamp(db.tier.Locate(key)) <= seen }
	for _, e := range entries {
		switch it, ok, err := db.dir.Log.Item(e); {
		case err != nil:
			return nil, err
		case !ok:
		case db.isDoomed(e.Key, &it, len(e.Key)+it.Size(), now, evict):
			doomed, doomedEntries = append(doomed, doomedItem{key: e.Key, item: it}), append(doomedEntries, e)
		default:
			e.Known, e.Unchanged = new(it), unchanged
			kept = append(kept, e)
		}
	}
	if err := db.removeDoomed(doomed, seen, now); err != nil {
		return nil, err
	}
	for i := range doomed {
		if !doomed[i].removed {
			kept = append(kept, doomedEntries[i])
		}
	}
	return kept, nil
}

// AwaitSnapshots returns once every Snapshot that is open now has been closed. Until then
// a compaction cannot free what has been removed.
func (db *DB) AwaitSnapshots(ctx context.Context) error { return db.dir.Log.AwaitPins(ctx) }
