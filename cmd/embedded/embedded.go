// Package embedded is Cairn inside another program: one call opens a complete store, and every
// method returns only once its outcome is on the disk. docs/embedding.md is the guide.
//
// It joins a store.DB to what a server would run beside it: the crawler, which expires, evicts
// and gives room back, and the finishing of range changes that a crash has interrupted.
package embedded

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"time"

	"github.com/cairn-kv/cairn/compaction"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// Under a cap a value may take 1/valuesPerCap of it, as in a server. A larger one would evict too much.
const valuesPerCap = 32

// Store is an open data directory. Its methods may be called concurrently. Their errors are those
// of package store, such as store.ErrNotFound.
type Store struct {
	db      *store.DB
	evicts  bool
	maxSize int // of a value, or 0 for store.MaxValueSize
	runner  rangeops.Runner

	life       context.Context // of the background work
	stop       context.CancelFunc
	background sync.WaitGroup

	mu     sync.Mutex
	closed bool
	calls  sync.WaitGroup
}

// Open opens the data directory at path, and creates it if it does not exist.
func Open(path string, options store.Options) (*Store, error) {
	db, err := store.Open(path, options)
	if err != nil {
		return nil, err
	}
	s := &Store{db: db, evicts: options.Evict, maxSize: int(min(options.MaxDisk/valuesPerCap, store.MaxValueSize))}
	s.life, s.stop = context.WithCancel(context.Background())
	s.runner = rangeops.Runner{Logger: options.Logger, Background: &s.background}
	// The crawler starts first, since a range change may need it to make room.
	s.background.Go(func() { compaction.NewCrawler(db, options.Logger).Run(s.life) })
	s.runner.Resume(s.life, db)
	return s, nil
}

// DB returns the store beneath, for what Store has no method for: counters, CAS values, statistics
// and backups. Only Store.Close may close it.
func (s *Store) DB() *store.DB { return s.db }

// Close waits for the calls in progress, so a visitor must not call it. Later calls fail with store.ErrClosed.
func (s *Store) Close() error {
	s.mu.Lock()
	s.closed = true
	s.mu.Unlock()
	idle := make(chan struct{})
	go func() {
		s.calls.Wait()
		s.stop()
		s.background.Wait()
		close(idle)
	}()
	select {
	case <-idle:
	case <-s.db.Failed(): // after which some work may never return
		s.stop()
	}
	return s.db.Close()
}

// use runs call unless the Store is closed, and keeps it open meanwhile.
func (s *Store) use(call func() error) error {
	s.mu.Lock()
	if s.closed {
		s.mu.Unlock()
		return store.ErrClosed
	}
	s.calls.Add(1)
	s.mu.Unlock()
	defer s.calls.Done()
	return call()
}

// durably is use for a call whose outcome, even a miss, may be told only once its commit is durable.
func (s *Store) durably(call func() (store.Commit, error)) error {
	return s.use(func() error {
		commit, outcome := call()
		return cmp.Or(s.db.Wait(commit), outcome)
	})
}

func (s *Store) write(c store.Change) error {
	return s.durably(func() (store.Commit, error) { return s.db.Write(&c, new(store.Item)) })
}

// Get returns a key's value, or store.ErrNotFound.
func (s *Store) Get(key string) ([]byte, error) {
	var it store.Item
	if err := s.durably(func() (store.Commit, error) { return s.db.Get([]byte(key), &it) }); err != nil {
		return nil, err
	}
	return it.Value, nil
}

// Set stores a value, which expires after ttl. With a ttl of 0 it never does. If a store that evicts
// refuses the value, it removes the old one, so that it is not served stale.
func (s *Store) Set(key string, value []byte, ttl time.Duration) error {
	if ttl < 0 {
		return fmt.Errorf("the time to live, %v, is negative: %w", ttl, store.ErrInvalid)
	}
	c := store.Change{Op: store.OpSet, Key: []byte(key), Value: value, MaxSize: s.maxSize}
	if ttl > 0 {
		c.Expiry = s.db.Now() + store.Time(max(1, ttl.Milliseconds()))
	}
	err := s.write(c)
	if s.evicts && (errors.Is(err, store.ErrNoSpace) || errors.Is(err, store.ErrTooLarge)) {
		_ = s.Delete(key) // the refusal is the error to report
	}
	return err
}

// Delete removes a key's item, or returns store.ErrNotFound.
func (s *Store) Delete(key string) error {
	return s.write(store.Change{Op: store.OpDelete, Key: []byte(key), SkipValue: true})
}

// Scan shows visit the items of one snapshot in key order, until it returns false. visit may keep
// the value, and may use the Store. If writes run short of the room that the snapshot holds, a scan
// that has lasted two seconds fails with store.ErrSnapshotEnded.
func (s *Store) Scan(keys rangeops.Interval, visit func(key string, value []byte) bool) error {
	return s.use(func() error {
		return rangeops.Get(s.db, rangeops.Query{Interval: keys}, func(key []byte, it *store.Item) bool {
			return visit(string(key), bytes.Clone(it.Value))
		})
	})
}

// DeleteRange removes the items in an interval, and returns how many. The zero Interval is every key.
func (s *Store) DeleteRange(keys rangeops.Interval) (deleted uint64, err error) {
	result, err := s.Apply(rangeops.Request{Interval: keys, Change: store.Change{Op: store.OpDelete}})
	return result.Changed, err
}

// Apply makes any range change. If the error is a *rangeops.Paused, the change goes on in the background.
func (s *Store) Apply(r rangeops.Request) (result rangeops.Result, err error) {
	r.Change.MaxSize = cmp.Or(r.Change.MaxSize, s.maxSize)
	err = s.use(func() (err error) {
		result, err = rangeops.Apply(s.db, r, nil)
		if paused, ok := errors.AsType[*rangeops.Paused](err); ok {
			own := *paused // the caller keeps the original
			s.runner.Finish(s.life, s.db, &own)
		}
		return err
	})
	return result, err
}
