package store

import (
	"cmp"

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
	if err == nil && (!f.found || !dst.Live(now)) {
		err = ErrNotFound
	}
	return f.commit, err
}

// Lend is Get without the copy, for a hot item whose value has more than above bytes. use
// must be brief, must not block or call the DB, and must not keep or alter the item. A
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
		if c, lent = Commit(commit), waited.Covers(Commit(commit)); lent {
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
		may, informed := db.dir.Log.MayHave(key)
		if !may {
			return nil
		}
		// Nothing holds the segment, so the value may move between the two reads.
		for tried := (record.Place{}); ; tried = stored.Place {
			f.found, err = index.Get(pdb, key, &stored, !informed && miss.LikelyAbsent && db.filters.Fit())
			if err != nil || !f.found || !withValue || !stored.Live(int64(now)) {
				return err
			}
			if err := db.dir.Log.Load(key, &stored); !vlog.IsGone(err) || stored.Place == tried {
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

// Snapshot implements Ordered. Items that are live when it is taken stay live in it.
func (db *DB) Snapshot() (Snapshot, Commit, error) {
	now, err := db.begin()
	if err != nil {
		return nil, 0, err
	}
	var s *snapshot
	err = db.withEveryWrite(func(pdb *pebble.DB, _ uint64) error {
		pin := db.dir.Log.Pin()
		s = &snapshot{db, view{pdb.NewSnapshot(), db.dir.Log.Values, now}, pin}
		pin.Narrow()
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
	view view
	pin  *vlog.Pin // nil once closed
}

func (s *snapshot) Scan(span Span, visit func(key []byte, it *Item) bool) error {
	return s.use(func() error { return s.view.Scan(span, visit) })
}

func (s *snapshot) ScanHeaders(span Span, visit func(key []byte, it *Item, size int) bool) error {
	return s.use(func() error { return s.view.ScanHeaders(span, visit) })
}

func (s *snapshot) Close() error {
	return s.use(func() error {
		defer s.pin.Release()
		s.pin = nil
		return s.view.index.Close()
	})
}

func (s *snapshot) use(fn func() error) error {
	if s.pin == nil {
		return ErrClosed
	}
	return s.db.dir.Use(func(*pebble.DB) error { return fn() })
}

// view is the HeaderView of the items that are live at a time. Its owner keeps their
// segments from being removed.
type view struct {
	index  pebble.Reader
	values vlog.Values
	now    Time
}

func (v view) Scan(span Span, visit func(key []byte, it *Item) bool) (failure error) {
	var it Item
	var buffer []byte
	_, err := index.Scan(v.index, span.From, span.To, func(key []byte, stored *record.Item, _ int) bool {
		if !stored.Live(int64(v.now)) {
			return true
		}
		if stored.InLog() {
			stored.Value = buffer
			if failure = v.values.Load(key, stored); failure != nil {
				return false
			}
			buffer = stored.Value
		}
		it.load(stored)
		return visit(key, &it)
	})
	return cmp.Or(failure, err)
}

func (v view) ScanHeaders(span Span, visit func(key []byte, it *Item, size int) bool) error {
	var it Item
	_, err := index.Scan(v.index, span.From, span.To, func(key []byte, stored *record.Item, _ int) bool {
		if !stored.Live(int64(v.now)) {
			return true
		}
		it.load(stored)
		return visit(key, &it, stored.Size())
	})
	return err
}
