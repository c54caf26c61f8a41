package store

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"github.com/cairn-kv/cairn/store/internal/testhook"
	"github.com/cairn-kv/cairn/store/internal/wal"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/tier"
)

// The default and the limits of Options.Memory.
const (
	DefaultMemory = 256 << 20
	MinMemory     = 8 << 20
	MaxMemory     = 1 << 40
)

// MinDisk is the least Options.MaxDisk. Below it the logs and one compaction
// would leave no room for items.
const MinDisk = 32 << 20

// Options configure a DB. The zero value is a durable store with the default
// memory budget.
type Options struct {
	// Memory is the budget in bytes for the hot tier, the block cache and the
	// memtables together.
	Memory int64

	// HotMemory is the hot tier's part of Memory: at least 512 bytes and at
	// most three quarters. The default is two fifths to two thirds: the system caches
	// the tables too, so a byte saves more reads here than in the block cache.
	HotMemory int64

	// NoSync lets Wait return before the disk has the write. A crash then
	// loses at most the last 100 ms of writes, and only from the end.
	NoSync bool

	// LogDir, if set, is where the log is written while the DB is open, such as on a
	// faster disk. A full segment that holds values then moves to the data directory.
	// It may differ from one Open to the next.
	LogDir string

	// SegmentSize is the size of the log's files, from 1 KiB to 1 GiB. The default is 16 MiB,
	// or less on a disk or under a cap of less than 2 GiB.
	SegmentSize int64

	// MaxDisk, if not zero, bounds the data directory in bytes. Near it, writes
	// fail with ErrNoSpace. Compactions may take a quarter more for a while.
	MaxDisk int64

	// Evict has a compaction.Crawler remove the oldest items near MaxDisk instead.
	// Writes are slowed if that falls behind. Open starts no crawler, but Open of
	// package cmd/embedded does.
	Evict bool

	// MaxOpenFiles bounds the tables and segments kept open, including those of the copies that go to
	// an archive or another site. The default is 1,000, or a quarter of the process's limit if that is less.
	MaxOpenFiles int

	// Archive, if it has a path, backs the DB up continuously.
	Archive ArchiveOptions

	// OnSync, if set, is told of each fsync of the log: how long it took, and
	// how many effects it made durable. It must not block.
	OnSync func(took time.Duration, effects int)

	// Logger receives the store's and Pebble's messages. The default drops them.
	Logger hclog.Logger

	// Clock decides when items expire. The default is time.Now.
	Clock func() time.Time

	testHooks //nolint:unused // testhook.Of reaches it through a promoted method
}

type testHooks = testhook.Hidden //nolint:unused // as above

func (o Options) withDefaults() (Options, error) {
	if o.Memory == 0 {
		o.Memory = DefaultMemory
	}
	if o.Memory < MinMemory || o.Memory > MaxMemory {
		return o, fmt.Errorf("memory budget of %d bytes is outside %d MiB to %d GiB", o.Memory, MinMemory>>20, MaxMemory>>30)
	}
	if o.HotMemory == 0 {
		o.HotMemory = o.Memory/3*2 - o.buffers() - o.evictionMemory()
	}
	if most := o.Memory / 4 * 3; o.HotMemory < tier.MinSize || o.HotMemory > most {
		return o, fmt.Errorf("hot tier of %d bytes is outside %d to %d", o.HotMemory, tier.MinSize, most)
	}
	if o.MaxDisk != 0 && o.MaxDisk < MinDisk || o.Evict && o.MaxDisk == 0 {
		return o, fmt.Errorf("disk cap of %d bytes is less than the least that works, %d MiB", o.MaxDisk, MinDisk>>20)
	}
	if o.SegmentSize != 0 && (o.SegmentSize < 1<<10 || o.SegmentSize > wal.MaxSegmentSize) {
		return o, fmt.Errorf("segment size of %d bytes is outside 1 KiB to 1 GiB", o.SegmentSize)
	}
	if o.Logger == nil {
		o.Logger = hclog.NewNullLogger()
	}
	if hooks := testhook.Of(&o); hooks.FS == nil {
		hooks.FS = vfs.Default
	}
	var err error
	o.Archive, err = o.Archive.withDefaults(o.MaxDisk)
	return o, err
}

// buffers is the part of the budget left for the large values that compactions
// and requests have in hand, and for the holes in malloc's heaps.
func (o Options) buffers() int64 { return min(o.Memory/4, 32<<20) }

// readsMemory is the part that remembers reads for eviction. It allows for about half of
// the items that fit under the cap, if they are small.
func (o Options) readsMemory() int64 {
	if !o.Evict {
		return 0
	}
	return min(o.Memory/32, o.MaxDisk/256)
}

// filterMemory is the size of a filter of the keys, which can hold twice the items of 300 bytes
// that fit under the cap.
func (o Options) filterMemory() int64 { return min(o.Memory/64, o.readsMemory()) }

// evictionMemory allows for two such filters, since each sweep builds the next.
func (o Options) evictionMemory() int64 { return o.readsMemory() + 2*o.filterMemory() }

func (o Options) budget() index.Budget {
	return index.Budget{
		Memory: o.Memory, Cache: max(0, o.Memory-o.HotMemory-o.buffers()-o.evictionMemory()),
		MaxDisk: o.MaxDisk, Evict: o.Evict, Room: cmp.Or(o.MaxDisk, math.MaxInt64),
	}
}
