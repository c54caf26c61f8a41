package hot

import (
	"bytes"
	"fmt"
	"hash/crc32"
	"math/rand/v2"
	"testing"
)

func newCache(t testing.TB, size int64) *Cache {
	t.Helper()
	c, err := New(size)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := c.Close(); err != nil {
			t.Error(err)
		}
	})
	return c
}

func keyOf(i int) ([]byte, uint32) {
	key := fmt.Appendf(nil, "key%06d", i)
	return key, crc32.ChecksumIEEE(key)
}

func put(c *Cache, i, size int) int {
	key, hash := keyOf(i)
	return c.Put(key, hash, nil, make([]byte, size), Meta{})
}

func TestEntriesAreCurrentOrAbsent(t *testing.T) {
	for seed, size := range []int64{MinSize, 1000, 4 << 10, 100 << 10} {
		random := rand.New(rand.NewPCG(uint64(seed), 0))
		c := newCache(t, size)
		keys := int(size / 32)
		want := map[int][]byte{}
		held := 0
		for step := range 30_000 {
			i := random.IntN(keys)
			key, hash := keyOf(i)
			if seed%2 == 0 {
				hash |= 0xfff0_ffff // few hashes, all at the end of the index
			}
			e := c.Get(key, hash)
			if e != nil && (want[i] == nil || !bytes.Equal(e.Record(), want[i])) {
				t.Fatalf("size %d, step %d: %s holds %q, want %q", size, step, key, e.Record(), want[i])
			}
			switch action := random.IntN(10); {
			case action < 3 && e != nil:
				e.Fetch(0)
			case action == 3:
				c.Remove(key, hash)
				delete(want, i)
				if e != nil {
					held--
				}
			case step%9973 == 0:
				c.Clear()
				clear(want)
				held = 0
			default:
				header := fmt.Appendf(nil, "%d:", step)
				data := bytes.Repeat([]byte{byte(step)}, random.IntN(1+random.IntN(4)*random.IntN(60)))
				want[i] = append(bytes.Clone(header), data...)
				held -= c.Put(key, hash, header, data, Meta{Commit: uint64(step)})
				if e != nil {
					held--
				}
				if e = c.Get(key, hash); e != nil && e.Meta().Commit == uint64(step) {
					held++
				} else if align(keyAt+len(key)+len(want[i])) <= len(c.ring)/entryShare {
					t.Fatalf("size %d, step %d: a record that fits was not kept", size, step)
				}
			}
			if u := c.Usage(); u.Entries != held || int64(u.Bytes+u.IndexBytes) > size {
				t.Fatalf("size %d, step %d: usage is %+v, want %d entries", size, step, u, held)
			}
		}
	}
}

func TestUsedEntriesOutliveUnusedOnes(t *testing.T) {
	c := newCache(t, 64<<10)
	for i := range 5000 {
		put(c, i, 100)
		for favourite := range min(i, 20) {
			e := c.Get(keyOf(favourite))
			if e == nil {
				t.Fatalf("entry %d, in constant use, was evicted by entry %d", favourite, i)
			}
			e.Fetch(0)
		}
	}
	if c.Get(keyOf(20)) != nil || c.Get(keyOf(4900)) == nil {
		t.Error("want the oldest unused entry evicted, and a recent one kept")
	}
}

func TestScanDisplacesNothingAndRepeatedReadsDo(t *testing.T) {
	for _, size := range []int{1, 100, 2000} { // the first fills the index before the ring
		c := newCache(t, 256<<10)
		read := func(i int) (hit bool) {
			key, hash := keyOf(i)
			if hit = c.Get(key, hash) != nil; !hit && c.Admits(key, hash, size) {
				put(c, i, size)
			}
			return hit
		}
		for i := range 30_000 {
			read(i)
		}
		held := c.Usage().Entries
		hits := func(from, n int) (hits int) {
			for i := range n {
				if read(from + i) {
					hits++
				}
			}
			return hits
		}
		if kept := hits(0, held); kept < held-20 || held < 100 { // now and then a ghost is mistaken
			t.Errorf("values of %d bytes: a scan left %d of the first %d entries", size, kept, held)
		}
		for range 100 {
			hits(40_000, held/2)
		}
		if n := hits(40_000, held/2); n != held/2 {
			t.Errorf("values of %d bytes: %d of %d keys that are read in turn got in", size, n, held/2)
		}
		if first, second, third := read(50_000), read(50_000), read(50_000); first || second || !third {
			t.Errorf("values of %d bytes: want a key admitted at its second miss", size)
		}
	}
}

func TestDeadSpaceEvictsNothing(t *testing.T) {
	c := newCache(t, 64<<10)
	for i := range 30 {
		put(c, i, 100)
	}
	for i := range 2000 {
		if put(c, 30, 10+i%2*500) != 0 {
			t.Fatal("rewriting one key evicted from a cache that is almost empty")
		}
	}
}

func TestOversizedRecordRemovesTheOldOne(t *testing.T) {
	c := newCache(t, 4<<10)
	put(c, 1, 10)
	put(c, 1, 3<<10)
	if c.Get(keyOf(1)) != nil {
		t.Error("the replaced record is still cached")
	}
}

func TestClosedCacheStaysEmpty(t *testing.T) {
	c := newCache(t, 4<<10)
	put(c, 1, 10)
	if err := c.Close(); err != nil {
		t.Fatal(err)
	}
	if key, hash := keyOf(1); c.Admits(key, hash, 10) {
		t.Error("a closed cache admits")
	}
	put(c, 1, 10)
	c.Clear()
	if c.Get(keyOf(1)) != nil {
		t.Error("a closed cache returned an entry")
	}
}

func BenchmarkCache(b *testing.B) {
	const n = 1 << 16
	keys, hashes := make([][]byte, n), make([]uint32, n)
	for i := range n {
		keys[i], hashes[i] = keyOf(i)
	}
	value := make([]byte, 100)
	b.Run("hit", func(b *testing.B) {
		c := newCache(b, 32<<20)
		for i := range n {
			c.Put(keys[i], hashes[i], nil, value, Meta{})
		}
		for i := 0; b.Loop(); i = (i + 7919) % n {
			c.Get(keys[i], hashes[i]).Fetch(0)
		}
	})
	b.Run("evicting put", func(b *testing.B) {
		c := newCache(b, 4<<20)
		for i := 0; b.Loop(); i = (i + 7919) % n {
			c.Put(keys[i], hashes[i], nil, value, Meta{})
		}
	})
}

func BenchmarkPrefetch(b *testing.B) {
	const n, group = 1 << 19, 16
	c := newCache(b, 128<<20)
	keys, probes := make([][]byte, n), make([]Probe, n)
	for i, k := range rand.Perm(n) {
		put(c, i, 100)
		probes[i].Cache = c
		keys[i], probes[i].Hash = keyOf(k)
	}
	for name, prefetch := range map[string]bool{"with": true, "without": false} {
		b.Run(name, func(b *testing.B) {
			for i := 0; b.Loop(); i = (i + 1) % n {
				if prefetch && i%group == 0 {
					Prefetch(probes[i : i+group])
				}
				c.Get(keys[i], probes[i].Hash).Fetch(0)
			}
		})
	}
}
