package store

import (
	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/hot"
)

// Get implements Engine.
func (db *DB) Get(key []byte, dst *Item) (Commit, error) { return db.read(key, dst, true) }

// Peek implements Engine.
func (db *DB) Peek(key []byte, dst *Item) (Commit, error) { return db.read(key, dst, false) }

// Prefetch hints that keys are about to be read, which makes those reads faster.
// A server calls it on any engine that has it.
func (db *DB) Prefetch(keys [][]byte) {
	if !db.life.TryRLock() {
		return
	}
	defer db.life.RUnlock()
	var buffer [16]hot.Probe
	for len(keys) > 0 && !db.closed {
		probes := buffer[:min(len(keys), len(buffer))]
		for i := range probes {
			p := db.tier.placeOf(keys[i])
			probes[i] = hot.Probe{Cache: p.shard.cache, Hash: p.hash}
		}
		hot.Prefetch(probes)
		keys = keys[len(probes):]
	}
}

func (db *DB) read(key []byte, dst *Item, use bool) (Commit, error) {
	if !ValidKey(key) {
		return 0, ErrInvalid
	}
	now, err := db.begin()
	if err != nil {
		return 0, err
	}
	found, c, err := db.find(db.tier.placeOf(key), key, dst, now, use)
	if err == nil && (!found || !dst.Live(now)) {
		err = ErrNotFound
	}
	return c, err
}

// find copies the key's latest item, live or not, into dst. If use is true the
// item is marked as used, and offered to the hot tier.
func (db *DB) find(p place, key []byte, dst *Item, now Time, use bool) (found bool, c Commit, err error) {
	s := p.shard
	s.mu.Lock()
	e := s.cache.Get(key, p.hash)
	if e == nil {
		s.misses++
		return db.findCold(p, key, dst, now, use)
	}
	s.hits++
	err = copyRecord(key, e.Record(), dst)
	meta := e.Meta()
	if use && dst.Live(now) {
		e.Fetch(uint32(now.Unix()))
	}
	s.mu.Unlock()
	dst.Accessed, dst.Fetched = Time(meta.Accessed)*Second, meta.Fetched
	return err == nil, Commit(meta.Commit), err
}

// findCold is called with the shard's lock, and releases it.
func (db *DB) findCold(p place, key []byte, dst *Item, now Time, fill bool) (found bool, c Commit, err error) {
	stamp, wary := db.tier.stamp(p), p.shard.wary > 0
	p.shard.mu.Unlock()
	err = db.reading(func(pdb *pebble.DB) (err error) {
		if err = db.log.apply(stamp); err == nil {
			found, err = lookUp(pdb, key, dst, wary && db.filters.fit.Load())
		}
		return err
	})
	if err != nil {
		return false, 0, err
	}

	p.shard.mu.Lock()
	defer p.shard.mu.Unlock()
	if p.shard.wary = max(0, p.shard.wary-1); !found {
		p.shard.wary = wariness
	}
	c = db.tier.stamp(p)
	if fill && found && c == stamp && dst.Live(now) {
		var buffer [maxHeaderSize]byte
		header := appendHeader(buffer[:0], dst)
		// Eviction from the disk learns from the tier what has been read, even once.
		if db.options.Evict || p.shard.cache.Admits(key, p.hash, len(header)+len(dst.Value)) {
			p.keep(key, header, dst.Value, hot.Meta{Commit: uint64(c), Accessed: uint32(now.Unix()), Fetched: true})
		}
	}
	return found, c, nil
}
