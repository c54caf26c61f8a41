package tier

import "github.com/cairn-kv/cairn/store/internal/hot"

// Write adds effects to the open batch, and returns their commit. The methods below
// call it with shards locked, and change nothing if it fails.
type Write func() (commit uint64, err error)

// From this size a value that is written must be admitted, as one that a miss has read is.
// Most of what a cache stores is never read, and would push out what is.
const admittedSize = 512

// Put makes a write to one key, and keeps its record unless that is large and not admitted.
func (t *Tier) Put(s Slot, key, header, value []byte, m hot.Meta, write Write) (c uint64, err error) {
	s.shard.mu.Lock()
	defer s.shard.mu.Unlock()
	if m.Commit, err = write(); err != nil {
		return 0, err
	}
	t.lastWrites[s.stripe] = m.Commit
	cache, hash := s.shard.cache, uint32(s.Hash)
	if len(value) < admittedSize || cache.Get(key, hash) != nil || cache.Admits(key, hash, len(header)+len(value)) {
		s.keep(key, header, value, m)
	}
	return m.Commit, nil
}

// keep needs the shard's lock.
func (s Slot) keep(key, header, value []byte, m hot.Meta) {
	s.shard.evictions += uint64(s.shard.cache.Put(key, uint32(s.Hash), header, value, m))
}

// Invalidate makes a write to one key, and drops its hot entry.
func (t *Tier) Invalidate(s Slot, key []byte, write Write) (uint64, error) {
	s.shard.mu.Lock()
	defer s.shard.mu.Unlock()
	c, err := write()
	if err == nil {
		t.invalidate(s, key, c)
	}
	return c, err
}

// invalidate needs the shard's lock.
func (t *Tier) invalidate(s Slot, key []byte, c uint64) {
	t.lastWrites[s.stripe] = c
	s.shard.cache.Remove(key, uint32(s.Hash))
}

// Keys is a list of keys, hashed beforehand so that the Tier is locked only briefly.
type Keys struct {
	bytes []byte // back to back
	keys  []listedKey
}

type listedKey struct {
	slot Slot
	size int
}

// Add copies a key.
func (k *Keys) Add(s Slot, key []byte) {
	k.bytes, k.keys = append(k.bytes, key...), append(k.keys, listedKey{s, len(key)})
}

// Len counts the keys.
func (k *Keys) Len() int { return len(k.keys) }

// InvalidateKeys makes a write to several keys. Readers see all of it or none.
func (t *Tier) InvalidateKeys(k *Keys, write Write) (uint64, error) {
	return t.exclusively(write, func(c uint64) {
		rest := k.bytes
		for _, key := range k.keys {
			t.invalidate(key.slot, rest[:key.size], c)
			rest = rest[key.size:]
		}
	})
}

// InvalidateAll makes a write that may reach any key, and empties the Tier.
func (t *Tier) InvalidateAll(write Write) (uint64, error) {
	return t.exclusively(write, func(c uint64) {
		t.flushed = c
		for i := range t.shards {
			t.shards[i].cache.Clear()
		}
	})
}

func (t *Tier) exclusively(write Write, then func(commit uint64)) (uint64, error) {
	for i := range t.shards {
		t.shards[i].mu.Lock()
	}
	c, err := write()
	if err == nil {
		then(c)
	}
	for i := range t.shards {
		t.shards[i].mu.Unlock()
	}
	return c, err
}
