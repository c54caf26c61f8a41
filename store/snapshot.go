package store

import (
	"errors"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/vlog"
)

// snapshotGrace is how old a Snapshot may be while writes lack the room that it holds.
const snapshotGrace = 2 * time.Second

// Snapshot implements Ordered. Items that are live when it is taken stay live in it. It keeps
// the room of what is removed meanwhile, so if writes run short of room, it is ended once it is
// two seconds old. Its scans then fail with ErrSnapshotEnded.
func (db *DB) Snapshot() (Snapshot, Commit, error) {
	now, err := db.begin()
	if err != nil {
		return nil, 0, err
	}
	var s *snapshot
	err = db.withEveryWrite(func(*pebble.DB, uint64) error {
		s = db.newSnapshot(now)
		return nil
	})
	if err != nil {
		return nil, 0, err
	}
	// Asked afterwards, because more batches may have slipped into the view.
	return s, Commit(db.commits.Newest()), nil
}

// newSnapshot needs dir.Use.
func (db *DB) newSnapshot(now Time) *snapshot {
	s := &snapshot{taken: time.Now(), pin: db.log.Pin(), written: db.commits.Written()}
	s.view = view{db: db, index: db.index.NewSnapshot(), values: db.log.Values, now: now}
	s.pin.Narrow()
	db.snapshots.add(s)
	return s
}

type snapshot struct {
	view    view
	taken   time.Time
	written uint64 // the DB's count of effects then
	ended   atomic.Bool

	mu     sync.RWMutex // shared by scans; taken after dir.Use
	pin    *vlog.Pin    // nil once released
	closed bool
}

func (s *snapshot) Scan(span Span, visit func(key []byte, it *Item) bool) error {
	return s.use(func() error { return s.view.Scan(span, visit) })
}

func (s *snapshot) ScanHeaders(span Span, visit func(key []byte, it *Item, size int) bool) error {
	return s.use(func() error { return s.view.ScanHeaders(span, visit) })
}

func (s *snapshot) ScanBackward(span Span, headers bool, visit func(key []byte, it *Item, size int) bool) error {
	return s.use(func() error { return s.view.scan(s.view.entriesBackward, span, headers, visit) })
}

func (s *snapshot) use(scan func() error) error {
	return s.view.db.dir.Use(func(*pebble.DB) error {
		s.mu.RLock()
		defer s.mu.RUnlock()
		switch {
		case s.closed:
			return ErrClosed
		case s.ended.Load():
			return ErrSnapshotEnded
		}
		return scan()
	})
}

func (s *snapshot) Close() error {
	s.view.db.snapshots.remove(s)
	return s.view.db.dir.Use(func(*pebble.DB) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if s.closed {
			return ErrClosed
		}
		s.closed = true
		return s.release()
	})
}

// release needs mu.
func (s *snapshot) release() error {
	if s.pin == nil {
		return nil
	}
	defer s.pin.Release()
	s.pin = nil
	return s.view.index.Close()
}

// snapshots is those that hold room.
type snapshots struct {
	mu   sync.Mutex
	open map[*snapshot]struct{}
}

func (all *snapshots) add(s *snapshot) {
	all.mu.Lock()
	defer all.mu.Unlock()
	all.open[s] = struct{}{}
}

func (all *snapshots) remove(s *snapshot) {
	all.mu.Lock()
	defer all.mu.Unlock()
	delete(all.open, s)
}

// endOldSnapshots is called while writes are short of room. It needs dir.Use. A snapshot that is
// in the middle of a scan is released by a later call.
func (db *DB) endOldSnapshots() {
	all := &db.snapshots
	all.mu.Lock()
	defer all.mu.Unlock()
	var err error
	for s := range all.open {
		if time.Since(s.taken) < snapshotGrace || s.written == db.commits.Written() {
			continue
		}
		if !s.ended.Swap(true) {
			db.events.snapshotsEnded.Add(1)
			db.options.Logger.Warn("ended a range read that held room which writes need", "age", time.Since(s.taken).Round(time.Second).String())
		}
		if s.mu.TryLock() {
			err = errors.Join(err, s.release())
			s.mu.Unlock()
			delete(all.open, s)
		}
	}
	if err != nil {
		db.options.Logger.Error("cannot release a snapshot", "error", err.Error())
	}
}
