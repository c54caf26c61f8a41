package store

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/hashicorp/go-hclog"
)

// pebbleFormat is part of the directory's format: raising it cannot be undone.
const pebbleFormat = pebble.FormatTableFormatV6

func pebbleOptions(o Options) *pebble.Options {
	log := o.Logger.Named("pebble")
	p := &pebble.Options{
		FS:                          o.fs,
		FormatMajorVersion:          pebbleFormat,
		CacheSize:                   o.cacheSize(),
		MemTableSize:                uint64(o.memtableSize()),
		MemTableStopWritesThreshold: 4,
		L0StopWritesThreshold:       24,
		Logger:                      pebbleLogger{log},
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) { log.Error("background work failed", "error", err) },
			// Pebble's default ends the process. The read that met the damage
			// fails, and other items are still served.
			DataCorruption: func(info pebble.DataCorruptionInfo) {
				log.Error("damaged file", "path", info.Path, "error", info.Details)
			},
		},
	}
	for i := range p.Levels {
		p.Levels[i].FilterPolicy = bloom.FilterPolicy(10)
	}
	return p
}

type pebbleLogger struct{ log hclog.Logger }

func (l pebbleLogger) Infof(format string, args ...any)  { l.log.Debug(fmt.Sprintf(format, args...)) }
func (l pebbleLogger) Errorf(format string, args ...any) { l.log.Error(fmt.Sprintf(format, args...)) }

// Fatalf must not return: Pebble would go on to report a failed commit as a
// success. The commit log recovers the panic; anywhere else it ends the process.
func (l pebbleLogger) Fatalf(format string, args ...any) {
	message := fmt.Sprintf(format, args...)
	l.log.Error(message)
	panic(errors.New(message))
}

// readNumber returns a metadata value, or 0 if there is none.
func readNumber(r pebble.Reader, key string) (uint64, error) {
	value, closer, err := r.Get([]byte(key))
	if errors.Is(err, pebble.ErrNotFound) {
		return 0, nil
	}
	if err != nil {
		return 0, fmt.Errorf("read metadata %q: %w", key[1:], err)
	}
	if len(value) != 8 {
		return 0, errors.Join(fmt.Errorf("read metadata %q: %w", key[1:], errBadRecord), closer.Close())
	}
	return binary.BigEndian.Uint64(value), closer.Close()
}

func putNumber(b *pebble.Batch, key string, n uint64) error {
	return b.Set([]byte(key), binary.BigEndian.AppendUint64(nil, n), nil)
}

// putItem encodes straight into the batch, to copy the value only once.
func putItem(b *pebble.Batch, key, header, value []byte) error {
	op := b.SetDeferred(1+len(key), len(header)+len(value))
	appendItemKey(op.Key[:0], key)
	copy(op.Value[copy(op.Value, header):], value)
	return op.Finish()
}

func deleteItem(b *pebble.Batch, key []byte) error {
	op := b.DeleteDeferred(1 + len(key))
	appendItemKey(op.Key[:0], key)
	return op.Finish()
}

// scanKeys visits Pebble's keys from lower up to upper until visit says to stop.
func scanKeys(r pebble.Reader, lower, upper []byte, visit func(key, value []byte) (more bool, err error)) error {
	if string(lower) >= string(upper) {
		return nil
	}
	iter, err := r.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper})
	if err != nil {
		return err
	}
	for more := iter.First(); more; more = more && err == nil && iter.Next() {
		var value []byte
		if value, err = iter.ValueAndErr(); err == nil {
			more, err = visit(iter.Key(), value)
		}
	}
	if closeErr := iter.Close(); err == nil {
		err = closeErr
	}
	return err
}

// scanItems visits the items in span, expired ones included.
func scanItems(r pebble.Reader, span Span, visit func(key []byte, it *Item) bool) error {
	lower, upper := span.bounds()
	var it Item
	return scanKeys(r, lower, upper, func(key, record []byte) (bool, error) {
		if err := decodeRecord(key[1:], record, &it); err != nil {
			return false, err
		}
		return visit(key[1:], &it), nil
	})
}

func scanLive(r pebble.Reader, span Span, now Time, visit func(key []byte, it *Item) bool) error {
	return scanItems(r, span, func(key []byte, it *Item) bool {
		return !it.Live(now) || visit(key, it)
	})
}
