package tier

import (
	"github.com/cairn-kv/cairn/store/internal/hot"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// After a key that was not in Pebble, a shard expects the same of this many misses.
const absentRun = 16

// Lookup is the outcome of Get.
type Lookup struct {
	// Meta is that of a hit. After a miss only its Commit is set: Pebble has the key's
	// latest write once that is applied.
	hot.Meta

	Hit bool

	// LikelyAbsent is set after a miss if others have lately found nothing in Pebble.
	LikelyAbsent bool
}

// Get copies the key's hot item, live or not, into dst. With use, a live one is
// marked as read at the time now.
func (t *Tier) Get(s Slot, key []byte, dst *record.Item, now int64, use bool) (l Lookup, err error) {
	s.shard.mu.Lock()
	defer s.shard.mu.Unlock()
	e := s.shard.cache.Get(key, uint32(s.Hash))
	if e == nil {
		s.shard.misses++
		return Lookup{Meta: hot.Meta{Commit: t.lastWrite(s)}, LikelyAbsent: s.shard.absentRun > 0}, nil
	}
	s.shard.hits++
	err = dst.Copy(key, e.Record())
	l = Lookup{Meta: e.Meta(), Hit: true}
	if use && dst.Live(now) {
		e.Fetch(uint32(now / 1000))
	}
	return l, err
}

// Lend shows the key's hot item in place, if it is live, under the shard's lock. If use
// returns true, that counts as a hit.
func (t *Tier) Lend(s Slot, key []byte, now int64, use func(it record.Item, commit uint64) bool) {
	s.shard.mu.Lock()
	defer s.shard.mu.Unlock()
	var it record.Item
	if e := s.shard.cache.Get(key, uint32(s.Hash)); e != nil && it.Decode(key, e.Record()) == nil && it.Live(now) && use(it, e.Meta().Commit) {
		s.shard.hits++
		e.Fetch(uint32(now / 1000))
	}
}

// Fill ends a miss, which found it in Pebble, or nothing. It returns the commit that
// this outcome rests on. With keep, the item enters the Tier if there is room, or if its
// key also missed a short while ago.
func (t *Tier) Fill(s Slot, key []byte, miss Lookup, it *record.Item, now int64, keep bool) uint64 {
	s.shard.mu.Lock()
	defer s.shard.mu.Unlock()
	s.shard.absentRun = max(0, s.shard.absentRun-1)
	if it == nil {
		s.shard.absentRun = absentRun
	}
	c := t.lastWrite(s)
	if keep && it != nil && c == miss.Commit && it.Live(now) {
		var buffer [record.MaxHeaderSize]byte
		header := it.AppendHeader(buffer[:0])
		if s.shard.cache.Admits(key, uint32(s.Hash), len(header)+len(it.Value)) {
			s.keep(key, header, it.Value, hot.Meta{Commit: c, Accessed: uint32(now / 1000), Fetched: true})
		}
	}
	return c
}

// Describe returns what is kept beside the key's hot entry, if it has one. It is no lookup.
func (t *Tier) Describe(s Slot, key []byte) (_ hot.Meta, ok bool) {
	s.shard.mu.Lock()
	defer s.shard.mu.Unlock()
	if e := s.shard.cache.Get(key, uint32(s.Hash)); e != nil {
		return e.Meta(), true
	}
	return hot.Meta{}, false
}

// Prefetch brings the keys' entries into the processor's cache.
func (t *Tier) Prefetch(keys [][]byte) {
	if !t.life.TryRLock() {
		return
	}
	defer t.life.RUnlock()
	var buffer [16]hot.Probe
	for len(keys) > 0 && !t.closed {
		probes := buffer[:min(len(keys), len(buffer))]
		for i := range probes {
			s := t.Locate(keys[i])
			probes[i] = hot.Probe{Cache: s.shard.cache, Hash: uint32(s.Hash)}
		}
		hot.Prefetch(probes)
		keys = keys[len(probes):]
	}
}
