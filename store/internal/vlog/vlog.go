// Package vlog joins the log and Pebble, so that each large value is written once.
//
// A batch of effects is appended to the log as it is, and then given to Pebble, whose own
// log is off. Pebble gets a small value itself, and only the place of a large one. So the
// log is both the write-ahead log and the home of large values, and Pebble is its index.
// With each batch Pebble also gets the position in the log, from which a start replays.
//
//  1. Pebble makes nothing durable before the log has: a flush first syncs the log.
//  2. A segment that holds values is listed in Pebble, so a start notices if it is
//     missing. It leaves the list when no item has its place there. Its file is removed
//     only once that is durable, Pebble has flushed past it, and no [Pin] holds it.
//  3. No record of the log holds a place, and an item's place only ever moves to the end
//     of the log. So the live bytes of a sealed segment only fall, and a count of them
//     that was begun at any time is an upper bound.
//  4. Moving a value changes nothing that a client can see, so it bypasses the commit
//     pipeline, and each site of a group does it for itself.
//
// Locks are taken in this order: filesMu, commitMu, mu.
package vlog

import (
	"cmp"
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Config describes a Store.
type Config struct {
	DB    *pebble.DB
	Guard *disk.Guard // beneath both, and told of failures
	Log   wal.Config

	// MaxReplay is how many bytes of log may lie beyond what Pebble has flushed. A
	// memtable of places would otherwise leave gigabytes to replay.
	MaxReplay int64

	// FilterSize is the bytes of a filter of the keys, or 0 for none. There are two during a Count.
	FilterSize int64

	// Retain is the first limit of Store.Retain, which keeps every segment until that is called.
	Retain int64

	// OnChange is called when the log has grown by a segment, or has shrunk. It must not block.
	OnChange func()

	// Admit, if set, is called before each Commit, and may hold it back for a while.
	Admit func()

	Logger hclog.Logger
}

// Store is a log and its index, open for writing.
type Store struct {
	Values
	config  Config
	failure *disk.Failure

	// Moved counts the bytes that collection has appended again. The owner may zero it.
	Moved atomic.Uint64

	// filesMu is held to remove, move or link segments.
	filesMu sync.Mutex

	// commitMu is held to append to the log and apply to Pebble, which keeps them in one order.
	commitMu  sync.Mutex
	indexer   indexer
	indexed   wal.Position // as Pebble has it
	unflushed int64        // bytes logged since a flush was last asked for

	mu       sync.Mutex
	segments segments
	pins     map[*Pin]struct{}
	dropped  map[uint64]uint64 // segments that have left the list and still exist, with the pinClock then
	pinClock uint64
	unpinned chan struct{} // closed when a Pin is released; nil unless someone waits
	imports  uint64        // odd during one

	retention retention
	logged    atomic.Int64
	flushed   atomic.Pointer[wal.Position] // as removeSpent last saw it

	wake    chan struct{}
	stop    context.CancelFunc
	remover sync.WaitGroup
}

// Open replays the log into Pebble, and makes both writable. Its error names any
// segment that is missing, or damaged in the part to replay.
func Open(c Config) (_ *Store, err error) {
	s := &Store{config: c, failure: c.Guard.Failure, pins: map[*Pin]struct{}{}, dropped: map[uint64]uint64{}, wake: make(chan struct{}, 1)}
	s.retention.limit.Store(c.Retain)
	c.Log.OnFailure = s.failure.Set
	if s.log, err = wal.Load(c.Log); err != nil {
		return nil, err
	}
	end, err := s.recover()
	if err == nil {
		err = s.log.Resume(end)
	}
	if err != nil {
		return nil, errors.Join(err, s.log.Close())
	}
	c.Guard.Flushes.After(s.Sync)
	var ctx context.Context
	ctx, s.stop = context.WithCancel(context.Background())
	s.remover.Go(func() { s.removeWhenWoken(ctx) })
	s.Wake()
	return s, nil
}

// Commit logs a batch of effects and shows them in Pebble. It does not keep or alter the
// batch. A failure is final.
func (s *Store) Commit(effects []byte) error {
	if s.config.Admit != nil {
		s.config.Admit()
	}
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	return s.commit(effects)
}

// Write is Commit of the effects that fill makes.
func (s *Store) Write(fill func(*pebble.Batch) error) error {
	b := s.config.DB.NewBatch()
	err := fill(b)
	if err == nil {
		err = s.Commit(b.Repr())
	}
	return errors.Join(err, b.Close())
}

// commit needs commitMu.
func (s *Store) commit(effects []byte) error {
	if err := s.failure.Err(); err != nil {
		return err
	}
	if err := s.appendAndApply(effects); err != nil {
		s.failure.Set(err)
		return s.failure.Err()
	}
	s.unflushed += int64(len(effects))
	if s.unflushed < s.config.MaxReplay {
		return nil
	}
	s.unflushed = 0
	_, err := s.config.DB.AsyncFlush()
	return err
}

func (s *Store) appendAndApply(effects []byte) error {
	r, err := s.log.Append(effects)
	if err != nil {
		return err
	}
	rotated := r.End.Segment != s.indexed.Segment
	err = s.apply(r)
	if rotated {
		s.config.OnChange()
		s.Wake()
	}
	return err
}

// apply gives Pebble a record of the log.
func (s *Store) apply(r wal.Record) error {
	b := s.config.DB.NewBatch()
	err := s.indexer.index(r, s.config.DB, b)
	if err == nil {
		s.account(r)
		err = s.commitAt(b, r.End)
	}
	return errors.Join(err, b.Close())
}

func (s *Store) commitAt(b *pebble.Batch, p wal.Position) error {
	s.indexed = p
	if err := putPosition(b, p); err != nil {
		return err
	}
	return b.Commit(pebble.NoSync)
}

// Sync makes every commit so far durable.
func (s *Store) Sync() error {
	if err := s.failure.Err(); err != nil {
		return err
	}
	return s.log.Sync()
}

// Flush moves every commit so far into tables, so that a start has nothing to replay.
func (s *Store) Flush(ctx context.Context) error {
	s.commitMu.Lock()
	flushed, err := s.beginFlush()
	s.commitMu.Unlock()
	if err != nil {
		return err
	}
	return s.await(ctx, flushed)
}

// beginFlush needs commitMu.
func (s *Store) beginFlush() (<-chan struct{}, error) {
	if err := s.failure.Err(); err != nil {
		return nil, err
	}
	// A store that was never written stays without tables, which tells it from one that has lost a file.
	if end := s.log.End(); end != s.indexed && end.Number > 1 {
		b := s.config.DB.NewBatch()
		if err := errors.Join(s.commitAt(b, end), b.Close()); err != nil {
			return nil, err
		}
	}
	s.unflushed = 0
	return s.config.DB.AsyncFlush()
}

func (s *Store) await(ctx context.Context, flushed <-chan struct{}) error {
	select {
	case <-flushed:
	case <-s.failure.Done():
	case <-ctx.Done():
		return ctx.Err()
	}
	return s.failure.Err()
}

// Trim flushes, and gives back all of the log that holds no values.
func (s *Store) Trim(ctx context.Context) error {
	if err := s.log.DropSpare(); err != nil { // or it would become the active segment
		return err
	}
	if err := s.sealAndFlush(ctx); err != nil {
		return err
	}
	defer s.config.OnChange()
	return errors.Join(s.removeSpent(), s.log.DropSpare())
}

// sealAndFlush leaves nothing to replay in any segment that has been written.
func (s *Store) sealAndFlush(ctx context.Context) error {
	s.commitMu.Lock()
	err := s.log.Rotate()
	s.commitMu.Unlock()
	if err != nil {
		return err
	}
	return s.Flush(ctx)
}

// Size returns the bytes in the log's files, but for those that are Retained.
func (s *Store) Size() int64 { return max(0, s.log.Size()-s.Retained()) }

// Close trims the log if it can do so before ctx ends, and closes it. It reports whether
// all that is still needed is in the log's own directory. Pebble must be closed next.
func (s *Store) Close(ctx context.Context) (home bool, err error) {
	s.stop()
	s.remover.Wait()
	if err := s.Sync(); err != nil {
		return false, err
	}
	home = s.Trim(ctx) == nil && s.log.MoveHome(s.log.End().Segment) == nil
	err = s.log.Close()
	return home, cmp.Or(s.failure.Err(), err)
}
