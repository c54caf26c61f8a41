// Package tier is the hot tier, and what keeps it coherent with Pebble. Package hot
// is the memory of one of its shards.
//
// Keys hash to stripes. Each stripe remembers its last write: the commit of the latest write
// to any of its keys. A writer adds its effect to the open batch, notes that commit, and
// updates or drops the hot entry, all under the shard's lock. So:
//
//   - A hot entry is always the key's latest write, and carries its commit.
//   - On a miss, Pebble has the key's latest write once the stripe's last write is
//     applied. An entry may therefore be evicted before it is committed, and
//     there is no second table of pending writes.
//   - A miss reads Pebble with no lock held, and fills the tier only if the stripe's
//     last write is then still the same. That write's batch was sealed before the read,
//     so any write that the read could have missed has a later commit. This is why a
//     fill never brings back a replaced value.
//   - What a miss has read is no newer than the stripe's last write afterwards, which
//     is the commit that it returns.
//
// Writes go through the tier, a get that misses fills it, and range scans never do.
//
// Shards are locked in index order. Nothing that can block is done under a shard's lock, so a
// hit never waits for the disk or for a client. The only system call there is that of a
// borrower (see [Tier.Lend]), who writes to a socket what that takes at once.
package tier

import (
	"errors"
	"hash/maphash"
	"sync"

	"github.com/cairn-kv/cairn/store/internal/hot"
)

// MinSize is the smallest Tier.
const MinSize = hot.MinSize

const (
	stripes  = 1 << 16
	keyLocks = 1 << 10 // divides stripes, so one stripe has one lock

	// Shards are about shardSize, which lets each hold a 1 MiB value. A small
	// tier has smaller ones, so that there are still minShards.
	shardSize    = 4 << 20
	minShards    = 8
	maxShards    = 1 << 10
	minShardSize = 64 << 10
)

// Tier is a sharded cache of items.
type Tier struct {
	seed       maphash.Seed
	shards     []shard
	keyLocks   [keyLocks]sync.Mutex
	lastWrites [stripes]uint64 // each guarded by its stripe's shard
	flushed    uint64          // the last write to every stripe at once; written under all shard locks

	life   sync.RWMutex // shared by Prefetch, which takes no shard's lock
	closed bool
}

type shard struct {
	mu                      sync.Mutex
	cache                   *hot.Cache
	hits, misses, evictions uint64
	absentRun               int      // see absentRun
	_                       [16]byte // keeps shards on separate cache lines
}

// Slot is where a key belongs in a Tier.
type Slot struct {
	shard  *shard
	stripe int

	// Hash is that of the key, for as long as the Tier lasts.
	Hash uint64
}

// New returns a Tier that occupies at most size bytes.
func New(size int64) (*Tier, error) {
	n := int64(1)
	for n < maxShards && (size/(2*n) >= shardSize || n < minShards && size/(2*n) >= minShardSize) {
		n *= 2
	}
	t := &Tier{seed: maphash.MakeSeed(), shards: make([]shard, 0, n)}
	for range n {
		cache, err := hot.New(size / n)
		if err != nil {
			return nil, errors.Join(err, t.Close())
		}
		t.shards = append(t.shards, shard{cache: cache})
	}
	return t, nil
}

// Locate returns the Slot of a key.
func (t *Tier) Locate(key []byte) Slot {
	h := maphash.Bytes(t.seed, key)
	stripe := int(h >> 32 % stripes)
	return Slot{shard: &t.shards[stripe&(len(t.shards)-1)], stripe: stripe, Hash: h}
}

// KeyLock returns the lock by which writers of one key take turns. It comes before the shard's.
func (t *Tier) KeyLock(s Slot) *sync.Mutex { return &t.keyLocks[s.stripe%keyLocks] }

// LastWrite returns a commit that is no older than the latest write to the Slot's key.
func (t *Tier) LastWrite(s Slot) uint64 {
	s.shard.mu.Lock()
	defer s.shard.mu.Unlock()
	return t.lastWrite(s)
}

// lastWrite needs the shard's lock.
func (t *Tier) lastWrite(s Slot) uint64 { return max(t.lastWrites[s.stripe], t.flushed) }

// each runs fn on one shard at a time, under its lock.
func (t *Tier) each(fn func(*shard)) {
	for i := range t.shards {
		s := &t.shards[i]
		s.mu.Lock()
		fn(s)
		s.mu.Unlock()
	}
}

// Stats describes a Tier.
type Stats struct {
	Hits, Misses, Evictions uint64
	hot.Usage
}

// Stats adds up the shards.
func (t *Tier) Stats() (total Stats) {
	t.each(func(s *shard) {
		total.Hits += s.hits
		total.Misses += s.misses
		total.Evictions += s.evictions
		u := s.cache.Usage()
		total.Entries += u.Entries
		total.Bytes += u.Bytes
		total.IndexSlots += u.IndexSlots
		total.IndexBytes += u.IndexBytes
	})
	return total
}

// Reads counts the lookups so far.
func (t *Tier) Reads() uint64 {
	s := t.Stats()
	return s.Hits + s.Misses
}

// ResetStats zeroes the counts of events.
func (t *Tier) ResetStats() { t.each(func(s *shard) { s.hits, s.misses, s.evictions = 0, 0, 0 }) }

// Close returns the memory. Afterwards every read misses.
func (t *Tier) Close() (err error) {
	t.life.Lock()
	defer t.life.Unlock()
	t.closed = true
	t.each(func(s *shard) { err = errors.Join(err, s.cache.Close()) })
	return err
}
