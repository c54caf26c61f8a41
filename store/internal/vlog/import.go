package vlog

import (
	"bytes"
	"context"
	"errors"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// Import replaces the store's content with tables that are made elsewhere. The large values
// are logged first, ahead of their items. No segment is dropped meanwhile, since those
// values seem dead until Pebble has the tables.
type Import struct{ store *Store }

// BeginImport must be followed by End. There is one Import at a time.
func (s *Store) BeginImport() Import {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.imports++
	s.indexer.keys.Store(nil) // ingested keys bypass the filter
	return Import{s}
}

// End follows Ingest, or gives up.
func (i Import) End() {
	i.store.mu.Lock()
	defer i.store.mu.Unlock()
	i.store.imports++
}

// importedSince reports whether an Import has been under way at any time since imports had
// the given value. It needs mu.
func (s *Store) importedSince(imports uint64) bool { return imports%2 == 1 || s.imports != imports }

// Record returns what a table should hold for an item, whose Value has been read.
func (i Import) Record(key []byte, it *record.Item) ([]byte, error) {
	header := it.AppendHeader(nil)
	if len(it.Value) < LargeValue {
		return append(header, it.Value...), nil
	}
	s := i.store
	b := s.config.DB.NewBatch()
	op := b.SetDeferred(1+len(key), len(header)+len(it.Value))
	record.AppendValueKey(op.Key[:0], key)
	copy(op.Value[copy(op.Value, header):], it.Value)
	err := op.Finish()
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if err == nil {
		err = s.commit(b.Repr())
	}
	return bytes.Clone(s.indexer.placed), errors.Join(err, b.Close())
}

// Ingest gives Pebble the tables, which must have no keys in record.LocalSpace, in one
// durable step.
func (i Import) Ingest(ctx context.Context, tables []string) error {
	s := i.store
	// A checkpoint must not have the tables from before this and the log from after it.
	s.filesMu.Lock()
	defer s.filesMu.Unlock()
	s.commitMu.Lock()
	defer s.commitMu.Unlock()
	if err := s.commitNote(unlogged); err != nil {
		return err
	}
	// The tables bypass the log, so nothing before them may ever be replayed.
	if err := s.flushLocked(ctx); err != nil {
		return err
	}
	s.indexer.written = nil // ingested keys bypass the filter
	if err := s.config.DB.Ingest(ctx, tables); err != nil {
		return damage.OfPebble(err)
	}
	return s.barrier(ctx)
}
