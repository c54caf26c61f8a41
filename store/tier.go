package store

import (
	"errors"
	"hash/maphash"
	"sync"

	"github.com/cairn-kv/cairn/store/internal/hot"
)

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

// tier is the hot tier, and what keeps it coherent with Pebble.
//
// Keys hash to stripes, and a stripe's stamp is the Commit of the latest write
// to any of its keys. A writer adds its effect to the log, sets the stamp and
// updates or drops the hot entry, all under the shard's lock. So:
//
//   - A hot entry is always the key's latest write, and carries its Commit.
//   - On a miss, Pebble has the key's latest write once the stamp's batch is
//     applied. An entry may therefore be evicted before it is committed, and
//     there is no second table of pending writes.
//   - A miss reads Pebble with no lock held, and fills the tier only if the
//     stamp is then unchanged. The stamp's batch was sealed before the read, so
//     any write that the read could have missed has raised the stamp. This is
//     why a fill never brings back a replaced value.
//   - What a miss read is no newer than the stamp afterwards, which is the
//     Commit that it returns.
//
// Locks are taken in this order:
//
//	DB.gate       shared by single-key writers; exclusive for a step or a flush
//	keyLocks      one writer of a key at a time, held while it reads Pebble
//	DB.life       shared by readers of Pebble; exclusive for Close
//	casSource.mu
//	commitLog.applyMu
//	shard.mu      in index order; never held during I/O
//	commitLog.mu
//
// A hit takes only shard.mu, so it never waits for the disk.
type tier struct {
	seed     maphash.Seed
	shards   []shard
	keyLocks [keyLocks]sync.Mutex
	stamps   [stripes]Commit // each guarded by its stripe's shard
	flushed  Commit          // a stamp on every stripe; written under all shard locks
}

type shard struct {
	mu                      sync.Mutex
	cache                   *hot.Cache
	hits, misses, evictions uint64
	wary                    int      // see wariness
	_                       [16]byte // keeps shards on separate cache lines
}

// place is where a key belongs in the tier.
type place struct {
	shard  *shard
	stripe int
	hash   uint32
}

func newTier(size int64) (*tier, error) {
	n := int64(1)
	for n < maxShards && (size/(2*n) >= shardSize || n < minShards && size/(2*n) >= minShardSize) {
		n *= 2
	}
	t := &tier{seed: maphash.MakeSeed(), shards: make([]shard, 0, n)}
	for range n {
		cache, err := hot.New(size / n)
		if err != nil {
			return nil, errors.Join(err, t.close())
		}
		t.shards = append(t.shards, shard{cache: cache})
	}
	return t, nil
}

func (t *tier) placeOf(key []byte) place {
	h := maphash.Bytes(t.seed, key)
	stripe := int(h >> 32 % stripes)
	return place{shard: &t.shards[stripe&(len(t.shards)-1)], stripe: stripe, hash: uint32(h)}
}

func (t *tier) keyLock(p place) *sync.Mutex { return &t.keyLocks[p.stripe%keyLocks] }

// stamp needs the shard's lock.
func (t *tier) stamp(p place) Commit { return max(t.stamps[p.stripe], t.flushed) }

// invalidate records that c wrote key without passing through the tier. It
// needs the shard's lock.
func (t *tier) invalidate(p place, key []byte, c Commit) {
	t.stamps[p.stripe] = c
	p.shard.cache.Remove(key, p.hash)
}

// empty records that c may have written any key. It needs every shard's lock.
func (t *tier) empty(c Commit) {
	t.flushed = c
	for i := range t.shards {
		t.shards[i].cache.Clear()
	}
}

// keep caches a record. It needs the shard's lock.
func (p place) keep(key, header, value []byte, m hot.Meta) {
	p.shard.evictions += uint64(p.shard.cache.Put(key, p.hash, header, value, m))
}

// exclusively runs fn with every shard locked, so that readers see all of its
// work or none.
func (t *tier) exclusively(fn func()) {
	for i := range t.shards {
		t.shards[i].mu.Lock()
	}
	fn()
	for i := range t.shards {
		t.shards[i].mu.Unlock()
	}
}

// each runs fn on one shard at a time, under its lock.
func (t *tier) each(fn func(*shard)) {
	for i := range t.shards {
		s := &t.shards[i]
		s.mu.Lock()
		fn(s)
		s.mu.Unlock()
	}
}

// reads counts the lookups so far.
func (t *tier) reads() (n uint64) {
	t.each(func(s *shard) { n += s.hits + s.misses })
	return n
}

func (t *tier) close() (err error) {
	t.each(func(s *shard) { err = errors.Join(err, s.cache.Close()) })
	return err
}
