package store

import (
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/tier"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

// Get implements Engine.
func (db *DB) Get(key []byte, dst *Item) (Commit, error) { return db.read(key, dst, true) }

// Peek implements Engine.
func (db *DB) Peek(key []byte, dst *Item) (Commit, error) { return db.read(key, dst, false) }

// Prefetch hints that keys are about to be read, which makes those reads faster.
// A server calls it on any engine that has it.
func (db *DB) Prefetch(keys [][]byte) { db.tier.Prefetch(keys) }

func (db *DB) read(key []byte, dst *Item, use bool) (Commit, error) {
	if !ValidKey(key) {
		return 0, ErrInvalid
	}
	now, err := db.begin()
	if err != nil {
		return 0, err
	}
	f, err := db.find(db.tier.Locate(key), key, dst, now, use, true)
	if err != nil {
		return db.readFailed(key, dst, use, err)
	}
	if !f.found || !dst.Live(now) {
		err = ErrNotFound
		if f.found {
			db.events.found(dst, now)
		}
	}
	return f.commit, err
}

// readFailed makes a miss of an item that a cache has lost.
func (db *DB) readFailed(key []byte, dst *Item, use bool, err error) (Commit, error) {
	lost, ok := errors.AsType[*lostItem](err)
	if !ok {
		return 0, err
	}
	c, err := db.drop(key, lost)
	switch {
	case err != nil:
		return 0, err
	case c != 0, db.commits.Suspended():
		return c, ErrNotFound
	}
	return db.read(key, dst, use) // it has been written meanwhile
}

// Lend is Get without the copy, for a hot item whose value has more than above bytes. use
// runs under a lock that other reads need. So it must be brief, must not block or call the DB,
// and must not keep or alter the item. A write that a socket takes at once is brief enough. A
// server calls it on a DB, but not on an engine that wraps one.
//
// The item is lent only if waited, for which the caller has waited, covers its Commit.
// Otherwise that Commit is returned, or 0 if there is no such item.
func (db *DB) Lend(key []byte, waited Commit, above int, use func(*Item)) (c Commit, lent bool) {
	now, err := db.begin()
	if err != nil || !ValidKey(key) {
		return 0, false
	}
	slot := db.tier.Locate(key)
	db.tier.Lend(slot, key, int64(now), func(stored record.Item, commit uint64) bool {
		if len(stored.Value) <= above {
			return false
		}
		c = Commit(commit)
		lent = waited.Covers(c)
		if lent {
			var it Item
			it.load(&stored)
			use(&it)
		}
		return lent
	})
	if lent && db.reads != nil {
		db.reads.Note(slot.Hash)
	}
	return c, lent
}

// finding is the outcome of find.
type finding struct {
	found  bool
	size   int // of the value, even if it was not read
	commit Commit
}

// find copies the key's latest item, live or not, into dst. If use is true the item is
// marked as used, and offered to the hot tier. A value that is in the log is read only if
// withValue is true and the item is live.
func (db *DB) find(slot tier.Slot, key []byte, dst *Item, now Time, use, withValue bool) (f finding, err error) {
	stored := record.Item{Value: dst.Value}
	lookup, err := db.tier.Get(slot, key, &stored, int64(now), use)
	if lookup.Hit {
		dst.load(&stored)
		dst.Accessed, dst.Fetched = Time(lookup.Accessed)*Second, lookup.Fetched
		f = finding{err == nil, len(stored.Value), Commit(lookup.Commit)}
	} else {
		f, err = db.findCold(slot, key, lookup, dst, now, use, withValue)
	}
	if db.reads != nil && use && f.found && dst.Live(now) {
		db.reads.Note(slot.Hash)
	}
	return f, err
}

func (db *DB) findCold(slot tier.Slot, key []byte, miss tier.Lookup, dst *Item, now Time, use, withValue bool) (f finding, err error) {
	stored := record.Item{Value: dst.Value}
	err = db.dir.Use(func(pdb *pebble.DB) (err error) {
		if err := db.commits.Apply(miss.Commit); err != nil {
			return err
		}
		may, informed := db.log.MayHave(key)
		if !may {
			return nil
		}
		// Nothing holds the segment, so the value may move between the two reads.
		for tried := (record.Place{}); ; tried = stored.Place {
			f.found, err = index.Get(pdb, key, &stored, !informed && miss.LikelyAbsent && db.filters.Fit())
			if db.mayDrop(err) {
				return &lostItem{error: err}
			}
			if err != nil || !f.found || !withValue || !stored.Live(int64(now)) {
				return err
			}
			err = db.log.Load(key, &stored)
			switch {
			case vlog.IsGone(err) && stored.Place != tried:
			case db.mayDrop(err):
				return lostValue(err, &stored)
			default:
				return err
			}
		}
	})
	if err != nil {
		return finding{}, err
	}
	if !f.found {
		return finding{commit: Commit(db.tier.Fill(slot, key, miss, nil, int64(now), false))}, nil
	}
	dst.load(&stored)
	whole := len(stored.Value) == stored.Size()
	return finding{true, stored.Size(), Commit(db.tier.Fill(slot, key, miss, &stored, int64(now), use && whole))}, nil
}
