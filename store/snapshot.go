package store

import "github.com/cockroachdb/pebble/v2"

// Snapshot implements Ordered. Items that are live when it is taken stay live in it.
func (db *DB) Snapshot() (Snapshot, Commit, error) {
	now, err := db.begin()
	if err != nil {
		return nil, 0, err
	}
	s := &snapshot{db: db, now: now}
	err = db.reading(func(pdb *pebble.DB) error {
		if _, err := db.log.applyAll(); err != nil {
			return err
		}
		s.view = pdb.NewSnapshot()
		return nil
	})
	if err != nil {
		return nil, 0, err
	}
	// Asked afterwards, because more batches may have slipped into the view.
	return s, db.log.newest(), nil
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
	return s.db.reading(func(*pebble.DB) error { return fn() })
}
