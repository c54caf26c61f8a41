package store

import (
	"cmp"
	"errors"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/hot"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/tier"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

// Write implements Engine.
func (db *DB) Write(c *Change, dst *Item) (Commit, error) {
	if !ValidKey(c.Key) {
		return 0, ErrInvalid
	}
	if c.Op != OpDelete && c.Op != OpHold {
		if err := db.space.AdmitWrite(len(c.Key) + len(c.Value)); err != nil {
			return 0, db.refuse(err)
		}
	}
	now, err := db.enterWriter()
	if err != nil {
		return 0, err
	}
	defer db.gate.RUnlock()
	slot := db.tier.Locate(c.Key)
	lock := db.tier.KeyLock(slot)
	lock.Lock()
	defer lock.Unlock()

	amends := c.Op == OpTouch || c.Op == OpAmend
	skipValue := c.SkipValue && c.ignoresValue() && (!amends || db.commits.CarriesAmendments())
	var old finding
	if !c.Blind() {
		now = db.Now() // the item may have expired during the wait for the locks
		if old, err = db.find(slot, c.Key, dst, now, c.Op == OpTouch, !skipValue); err != nil {
			if lost, ok := errors.AsType[*lostItem](err); ok {
				old.commit, err = db.dropLocked(slot, c.Key, lost)
			}
			if err != nil {
				return 0, err
			}
		}
	}
	if old.found {
		db.events.found(dst, now)
	}
	if c.Blind() {
		// Apply copies the value into dst, which is free if it is already there.
		own := dst.Value
		dst.Value = c.Value
		defer func() { dst.Value = own[:0] }()
	}
	effect, err := c.decide(dst, old.found, now)
	if effect == EffectNone {
		return old.commit, err
	}
	if effect == EffectPut {
		if err := db.newVersion(dst, now); err != nil {
			return 0, err
		}
		if c.NewCAS != 0 {
			dst.CAS, dst.IssuedCAS, dst.Written = c.NewCAS, dst.CAS, 0
		}
	}
	meta := hot.Meta{Accessed: uint32(cmp.Or(dst.Accessed, now).Unix()), Fetched: dst.Fetched}
	if c.Op == OpTouch {
		meta = hot.Meta{Accessed: uint32(now.Unix()), Fetched: true}
	}
	if effect == EffectDelete || dst.expired(now) {
		db.events.deletes.Add(1)
		return db.publish(slot, c.Key, nil, meta)
	}
	if amends && old.size >= vlog.LargeValue && db.commits.CarriesAmendments() {
		return db.amend(slot, c.Key, dst, meta, old)
	}
	return db.publish(slot, c.Key, dst, meta)
}

func (db *DB) refuse(err error) error {
	if errors.Is(err, ErrNoSpace) {
		db.events.refused.Add(1)
	}
	return err
}

// amend is publish for a large item that keeps its value, which it may lack.
func (db *DB) amend(slot tier.Slot, key []byte, it *Item, meta hot.Meta, old finding) (Commit, error) {
	// The item's latest write must have left the open batch, as index.Amend says.
	err := db.commits.Apply(uint64(old.commit))
	if err == nil {
		err = db.commits.MakeRoom()
	}
	if err == nil { // the commit looks the item up too, and could not survive damage there
		_, err = index.Get(db.index, key, new(record.Item), false)
	}
	if err != nil {
		return 0, err
	}
	db.notePut(key) // a list of live keys may have seen it expire meanwhile
	header := it.appendHeader(nil)
	write := func() (uint64, error) {
		return db.commits.Add(func(b *pebble.Batch) error { return index.Amend(b, key, header) })
	}
	var c uint64
	if len(it.Value) == old.size {
		c, err = db.tier.Put(slot, key, header, it.Value, meta, write)
	} else {
		c, err = db.tier.Invalidate(slot, key, write)
	}
	return Commit(c), err
}

// enterWriter admits a single-key writer, who then holds gate shared.
func (db *DB) enterWriter() (now Time, err error) {
	if now, err = db.begin(); err != nil {
		return 0, err
	}
	db.gate.RLock()
	if db.closed {
		db.gate.RUnlock()
		return 0, ErrClosed
	}
	return now, nil
}

func (db *DB) newVersion(it *Item, now Time) (err error) {
	it.Written, it.IssuedCAS = now-now%Second, 0
	it.CAS, err = db.cas.Next()
	return err
}

// publish makes it the key's item; nil removes the item. A removal stays in the
// hot tier as an expired record, which spares the next request a cold read.
func (db *DB) publish(slot tier.Slot, key []byte, it *Item, meta hot.Meta) (Commit, error) {
	removal := it == nil
	if removal {
		it = &Item{Expiry: Expired}
	} else {
		db.notePut(key)
	}
	var buffer [record.MaxHeaderSize]byte
	header := it.appendHeader(buffer[:0])
	for {
		if err := db.commits.MakeRoom(); err != nil {
			return 0, err
		}
		c, err := db.tier.Put(slot, key, header, it.Value, meta, func() (uint64, error) {
			return db.commits.AddIfRoom(func(b *pebble.Batch) error {
				if removal {
					return index.Delete(b, key)
				}
				return index.Put(b, key, header, it.Value)
			})
		})
		if !errors.Is(err, commit.ErrFull) {
			return Commit(c), err
		}
	}
}
