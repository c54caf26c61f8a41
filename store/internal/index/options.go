package index

import (
	"math"
	"runtime"

	"github.com/cockroachdb/crlib/fifo"
	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/bloom"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// Format is part of the directory's format: raising it cannot be undone.
const Format = pebble.FormatTableFormatV6

// largeMemory is the least budget that can spare the memory for large flushed tables.
const largeMemory = 256 << 20

// Budget is what Pebble may use. Sizes are in bytes.
type Budget struct {
	Memory int64 // of the whole store
	Cache  int64 // Pebble's part of it, to which it charges its memtables

	MaxDisk int64 // or 0
	Evict   bool  // whether small items are evicted there
	Room    int64 // the lesser of MaxDisk and the size of the file system
}

// Memtable is the size of one. Memory that the block cache gives up to memtables stays
// with malloc, so five of them must fit in the quarter by which the process may pass its budget.
func (b Budget) Memtable() int64 {
	return max(256<<10, min(b.Memory/24, b.Cache/4, 64<<20, b.Room/96))
}

// compactions is how many may run side by side, when one is not keeping up. Each takes a
// core, some memory, and room for its output.
func (b Budget) compactions() int {
	return int(max(1, min(int64(runtime.GOMAXPROCS(0)/2), b.Memory/(64<<20), b.Room/(2<<30), 8)))
}

// Options tunes Pebble. It calls fatal for a failure that Pebble cannot survive.
//
// Blocks keep their default size and compression. Blocks of 1 KiB made cold gets 9% faster for a third
// more disk, and blocks without compression 18% faster for nearly twice the disk.
func (b Budget) Options(fs vfs.FS, log hclog.Logger, fatal func(error)) *pebble.Options {
	log = log.Named("pebble")
	p := &pebble.Options{
		FS:                          fs,
		DisableWAL:                  true, // package vlog has the log
		CompactionConcurrencyRange:  func() (int, int) { return 1, b.compactions() },
		FormatMajorVersion:          Format,
		CacheSize:                   b.Cache,
		MemTableSize:                uint64(b.Memtable()),
		MemTableStopWritesThreshold: 4,
		L0StopWritesThreshold:       math.MaxInt32, // its wait has no end, so package datadir has its own
		Logger:                      disk.Logger{Log: log, Fatal: fatal},
		// Pebble's default ends the process. The read that met the damage fails, and other
		// items are still served.
		EventListener: &pebble.EventListener{DataCorruption: func(pebble.DataCorruptionInfo) {}},
	}
	// A block that is being read is outside the cache, and may hold a large value.
	p.LoadBlockSema = fifo.NewSemaphore(max(2, b.Memory/(16<<20)))
	p.Unsafe.AllowMissingWALDirs = true                                   // package datadir brings those of format 1 home
	p.Experimental.DisableIngestAsFlushable = func() bool { return true } // or it would not be durable
	for i := range p.Levels {
		p.Levels[i].FilterPolicy = bloom.FilterPolicy(filterBitsPerKey)
		// A compaction's output lies beside its input until it ends, so with
		// little room the tables and the first level must be small.
		p.TargetFileSizes[i] = min(2<<20<<i, max(b.Room/128, 128<<10))
	}
	// Pebble would cut a flush of scattered keys into a hundred small tables, and
	// sync each. A start after a crash waits for one such flush. With large values,
	// larger tables take some 20 MiB more, which a small budget cannot spare.
	if b.Memory >= largeMemory {
		p.TargetFileSizes[0] = min(32<<20, max(b.Room/128, 128<<10))
	}
	p.Experimental.SpanPolicyFunc = endOfItems
	p.LBaseMaxBytes = min(64<<20, b.Room/12)
	// Eviction compacts one slice of keys after another. Each time Pebble rewrites all of
	// the first level, and widens the slice to whole tables of the next. So those are kept
	// small, and flushes may gather between slices. That halves the bytes written.
	if b.Evict {
		p.LBaseMaxBytes, p.L0CompactionThreshold = min(64<<20, b.Room/30), 8
		p.TargetFileSizes[1] = min(p.TargetFileSizes[1], max(b.Room/256, 128<<10))
	}
	if b.MaxDisk > 0 {
		p.Experimental.MultiLevelCompactionHeuristic = pebble.NoMultiLevel{}
	}
	return p
}

// endOfItems keeps the metadata out of the tables of items. Every flush writes some, so
// each of its tables would otherwise overlap all the items after its own.
func endOfItems(first []byte) (_ pebble.SpanPolicy, end []byte, _ error) {
	if _, upper := record.Bounds(nil, nil); string(first) < string(upper) {
		end = upper
	}
	return pebble.SpanPolicy{}, end, nil
}
