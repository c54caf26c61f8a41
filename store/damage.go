package store

import (
	"cmp"
	"context"
	"errors"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/hot"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/tier"
)

// lostItem is the error of a read that met damage, in a store that may drop the item instead.
type lostItem struct {
	error
	cas, version uint64 // or 0 if the damage is in the index
}

// lostValue is the lostItem for an item whose record is sound.
func lostValue(err error, it *record.Item) *lostItem {
	return &lostItem{err, cmp.Or(it.ClientCAS, it.CAS), it.CAS}
}

func (e *lostItem) Unwrap() error { return e.error }

// mayDrop reports whether err is about damage, and the store is a cache.
func (db *DB) mayDrop(err error) bool { return db.options.Evict && damage.As(err) != nil }

func (db *DB) noteDropped(key []byte, cause error) {
	db.events.dropped.Add(1)
	db.dropLog.Do(func() {
		db.options.Logger.Warn("dropped a damaged item from the cache", "key", hclog.Quote(key), "cause", damage.As(cause).Describe())
	})
}

// drop removes a key's item, unless it is known to be another version. It returns the commit of
// that, or 0.
func (db *DB) drop(key []byte, lost *lostItem) (Commit, error) {
	c, err := db.dropHere(key, lost)
	if !errors.Is(err, ErrNoLeader) {
		return c, err
	}
	c = db.dropAtLeader(key, lost)
	if c != 0 {
		db.noteDropped(key, lost.error)
	}
	return c, nil
}

func (db *DB) dropHere(key []byte, lost *lostItem) (Commit, error) {
	now, err := db.enterWriter()
	if err != nil {
		return 0, err
	}
	defer db.gate.RUnlock()
	slot := db.tier.Locate(key)
	lock := db.tier.KeyLock(slot)
	lock.Lock()
	defer lock.Unlock()
	var it Item
	f, err := db.find(slot, key, &it, now, false, false)
	switch {
	case errors.As(err, new(*lostItem)):
	case err != nil, !f.found, lost.version != 0 && it.Version() != lost.version:
		return 0, err
	}
	return db.dropLocked(slot, key, lost)
}

// dropLocked is for the writer of the key. It stores an expired item, because Pebble reads on
// past a tombstone, and would meet a damaged block again.
func (db *DB) dropLocked(slot tier.Slot, key []byte, lost *lostItem) (Commit, error) {
	c, err := db.publish(slot, key, &Item{Expiry: Expired}, hot.Meta{})
	if err == nil {
		db.noteDropped(key, lost.error)
	}
	return c, err
}

// drop asks the leader to remove an item, and returns the commit of that once this site has it.
// If it returns 0, the next read or collection that meets the item asks again.
func (m *Member) drop(key []byte, lost *lostItem) Commit {
	// A leader of release 0.1.0 knows only the first condition.
	c, err := m.Write(&Change{Op: OpDelete, Key: key, CAS: lost.cas, Version: lost.version, SkipValue: true}, new(Item))
	if err != nil || m.Wait(c) != nil {
		return 0
	}
	return c
}

// Health returns why the DB cannot do its work, or nil. It cannot once it has failed, while the
// disk has not answered for five seconds, or while damage has it refuse all writes.
func (db *DB) Health() error { return cmp.Or(db.Err(), db.space.Blocked(), db.dir.Health()) }

// Scrub reads all the data on the disk, at up to the given bytes a second. It logs each damaged
// file, and counts it in the statistic damaged_files. Damage does not make it fail.
func (db *DB) Scrub(ctx context.Context, bytesPerSecond int64) error {
	const piece = 256 << 10
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(db.space.Life(), cancel)()
	limiter, owed := rate.NewLimiter(rate.Limit(max(1, bytesPerSecond)), piece), int64(0)
	err := db.dir.Scrub(func(bytes int64) (err error) {
		db.events.scrubbed.Add(uint64(bytes))
		for owed += bytes; owed >= piece && err == nil; owed -= piece {
			err = limiter.WaitN(ctx, piece)
		}
		return cmp.Or(err, ctx.Err())
	})
	switch {
	case db.closing():
		return ErrClosed
	case err == nil:
		db.scrubbedAt.Store(int64(db.Now()))
	}
	return err
}
