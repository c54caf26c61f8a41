package store

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/cockroachdb/crlib/fifo"
	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
	"golang.org/x/time/rate"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// pebbleFormat is part of the directory's format: raising it cannot be undone.
const pebbleFormat = pebble.FormatTableFormatV6

// pebbleOptions calls fatal for a failure that Pebble cannot survive.
func pebbleOptions(o Options, fs vfs.FS, fatal func(error)) *pebble.Options {
	log := o.Logger.Named("pebble")
	// The same trouble tends to come back at once, and for a long time.
	background, reads := &rate.Sometimes{First: 10, Interval: time.Second}, &rate.Sometimes{First: 10, Interval: time.Second}
	p := &pebble.Options{
		FS:                          fs,
		MaxOpenFiles:                o.MaxOpenFiles,
		FormatMajorVersion:          pebbleFormat,
		CacheSize:                   o.cacheSize(),
		MemTableSize:                uint64(o.memtableSize()),
		MemTableStopWritesThreshold: 4,
		L0StopWritesThreshold:       24,
		Logger:                      disk.Logger{Log: log, Fatal: fatal},
		EventListener: &pebble.EventListener{
			BackgroundError: func(err error) { background.Do(func() { log.Error("background work failed", "error", err.Error()) }) },
			// Pebble's default ends the process. The read that met the damage
			// fails, and other items are still served.
			DataCorruption: func(info pebble.DataCorruptionInfo) {
				reads.Do(func() { log.Error("damaged file", "path", info.Path, "error", info.Details.Error()) })
			},
		},
	}
	// A block that is being read is outside the cache, and may hold a large value.
	p.LoadBlockSema = fifo.NewSemaphore(max(2, o.Memory/(16<<20)))
	p.Unsafe.AllowMissingWALDirs = true // logdir.go keeps track of the logs
	for i := range p.Levels {
		p.Levels[i].FilterPolicy = bloom.FilterPolicy(filterBitsPerKey)
		// A compaction's output lies beside its input until it ends, so with
		// little room the tables and the first level must be small.
		p.TargetFileSizes[i] = min(2<<20<<i, max(o.room/128, 128<<10))
	}
	// Pebble would cut a flush of scattered keys into a hundred small tables, and
	// sync each. A start after a crash waits for one such flush. With large values,
	// larger tables take some 20 MiB more, which a small budget cannot spare.
	if o.Memory >= DefaultMemory {
		p.TargetFileSizes[0] = min(32<<20, max(o.room/128, 128<<10))
	}
	p.LBaseMaxBytes = min(64<<20, o.room/12)
	if o.MaxDisk > 0 {
		p.Experimental.MultiLevelCompactionHeuristic = pebble.NoMultiLevel{}
	}
	return p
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

// putNumber syncs if w is the database itself.
func putNumber(w pebble.Writer, key string, n uint64) error {
	return w.Set([]byte(key), binary.BigEndian.AppendUint64(nil, n), nil)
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
	_, err := scanCounting(r, lower, upper, visit)
	return err
}

// scanCounting also counts all the entries that the scan passed, dead ones too.
func scanCounting(r pebble.Reader, lower, upper []byte, visit func(key, value []byte) (bool, error)) (passed pebble.InternalIteratorStats, err error) {
	if string(lower) >= string(upper) {
		return passed, nil
	}
	iter, err := r.NewIter(&pebble.IterOptions{LowerBound: lower, UpperBound: upper})
	if err != nil {
		return passed, err
	}
	for more := iter.First(); more; more = more && err == nil && iter.Next() {
		var value []byte
		if value, err = iter.ValueAndErr(); err == nil {
			more, err = visit(iter.Key(), value)
		}
	}
	passed = iter.Stats().InternalStats
	if closeErr := iter.Close(); err == nil {
		err = closeErr
	}
	return passed, err
}

func scanLive(r pebble.Reader, span Span, now Time, visit func(key []byte, it *Item) bool) error {
	lower, upper := span.bounds()
	var it Item
	return scanKeys(r, lower, upper, func(key, record []byte) (bool, error) {
		if err := decodeRecord(key[1:], record, &it); err != nil {
			return false, err
		}
		return !it.Live(now) || visit(key[1:], &it), nil
	})
}
