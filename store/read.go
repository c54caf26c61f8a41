package store

import (
	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/tier"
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
	found, c, err := db.find(db.tier.Locate(key), key, dst, now, use)
	if err == nil && (!found || !dst.Live(now)) {
		err = ErrNotFound
	}
	return c, err
}

// find copies the key's latest item, live or not, into dst. If use is true the
// item is marked as used, and offered to the hot tier.
func (db *DB) find(slot tier.Slot, key []byte, dst *Item, now Time, use bool) (found bool, c Commit, err error) {
	stored := record.Item{Value: dst.Value}
	lookup, err := db.tier.Get(slot, key, &stored, int64(now), use)
	if !lookup.Hit {
		return db.findCold(slot, key, lookup, dst, now, use)
	}
	dst.load(&stored)
	dst.Accessed, dst.Fetched = Time(lookup.Accessed)*Second, lookup.Fetched
	return err == nil, Commit(lookup.Commit), err
}

func (db *DB) findCold(slot tier.Slot, key []byte, miss tier.Lookup, dst *Item, now Time, use bool) (found bool, c Commit, err error) {
	stored := record.Item{Value: dst.Value}
	err = db.dir.Use(func(pdb *pebble.DB) (err error) {
		if err = db.commits.Apply(miss.Commit); err == nil {
			found, err = index.Get(pdb, key, &stored, miss.LikelyAbsent && db.filters.Fit())
		}
		return err
	})
	if err != nil {
		return false, 0, err
	}
	if !found {
		return false, Commit(db.tier.Fill(slot, key, miss, nil, int64(now), tier.Never)), nil
	}
	admit := tier.Never
	if use && db.options.Evict { // which learns from the tier what has been read, even once
		admit = tier.Always
	} else if use {
		admit = tier.IfMissed
	}
	dst.load(&stored)
	return true, Commit(db.tier.Fill(slot, key, miss, &stored, int64(now), admit)), nil
}

// Snapshot implements Ordered. Items that are live when it is taken stay live in it.
func (db *DB) Snapshot() (Snapshot, Commit, error) {
	now, err := db.begin()
	if err != nil {
		return nil, 0, err
	}
	s := &snapshot{db: db, now: now}
	err = db.withEveryWrite(func(pdb *pebble.DB, _ uint64) error {
		s.view = pdb.NewSnapshot()
		return nil
	})
	if err != nil {
		return nil, 0, err
	}
	// Asked afterwards, because more batches may have slipped into the view.
	return s, Commit(db.commits.Newest()), nil
}

type snapshot struct {
	db   *DB
	view *pebble.Snapshot // nil once closed
	now  Time
}

func (s *snapshot) Scan(span Span, visit func(key []byte, it *Item) bool) error {
	return s.use(func() error { return scanLive(s.view, span, s.now, visit) })
}

func (s *snapshot) Close() error {
	return s.use(func() error {
		view := s.view
		s.view = nil
		return view.Close()
	})
}

func (s *snapshot) use(fn func() error) error {
	if s.view == nil {
		return ErrClosed
	}
	return s.db.dir.Use(func(*pebble.DB) error { return fn() })
}

func scanLive(r pebble.Reader, span Span, now Time, visit func(key []byte, it *Item) bool) error {
	var it Item
	_, err := index.Scan(r, span.From, span.To, func(key []byte, stored *record.Item, _ int) bool {
		if !stored.Live(int64(now)) {
			return true
		}
		it.load(stored)
		return visit(key, &it)
	})
	return err
}
