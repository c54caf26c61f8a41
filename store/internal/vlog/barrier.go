package vlog

import (
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"

	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Data that an upgrade or an Import brings reaches Pebble without passing through the log. If
// the manifest then lost its latest records, a replay would succeed on what was there before.
// So such data is followed by a flush, and then by a barrier: a record that a replay may begin
// at, but must never reach from an earlier one.
const barrier = "barrier"

// ErrBehindBarrier means that Pebble lacks data that it had made durable.
var ErrBehindBarrier = errors.New("the log shows that the index had more tables")

func isBarrier(r wal.Record) bool {
	rest := batchrepr.Read(r.Body)
	kind, data, _, _, _ := rest.Next() // the indexer reports a malformed record
	return kind == pebble.InternalKeyKindLogData && string(data) == barrier
}

// replay is Log.Replay that heeds barriers.
func replay(log *wal.Log, from wal.Position, visit func(wal.Record) error) (wal.Position, error) {
	first := true
	return log.Replay(from, func(r wal.Record) error {
		if !first && isBarrier(r) {
			return ErrBehindBarrier
		}
		first = false
		return visit(r)
	})
}

// Barrier follows the upgrade of a directory whose items are in Pebble alone.
func (s *Store) Barrier(ctx context.Context) error {
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	return s.barrier(ctx)
}

// barrier needs commitMu.
func (s *Store) barrier(ctx context.Context) error {
	if err := s.commitNote(""); err != nil { // so that no earlier flush has the position of this one
		return err
	}
	if err := s.flushLocked(ctx); err != nil {
		return err
	}
	return s.commitNote(barrier)
}

// commitNote logs a record that has only a text. It needs commitMu.
func (s *Store) commitNote(text string) error {
	var b pebble.Batch
	if err := b.LogData([]byte(text), nil); err != nil {
		return err
	}
	return s.commit(b.Repr())
}

// flushLocked needs commitMu.
func (s *Store) flushLocked(ctx context.Context) error {
	flushed, err := s.beginFlush()
	if err != nil {
		return err
	}
	return s.await(ctx, flushed)
}
