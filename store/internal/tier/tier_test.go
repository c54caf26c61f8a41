package tier

import (
	"errors"
	"fmt"
	"testing"

	"github.com/cairn-kv/cairn/store/internal/hot"
	"github.com/cairn-kv/cairn/store/internal/record"
)

func newTier(t *testing.T) *Tier {
	tier, err := New(1 << 20)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = tier.Close() }) // it fails only if the memory is not mapped
	return tier
}

func at(c uint64) Write { return func() (uint64, error) { return c, nil } }

func TestFillIsDroppedAfterAnyWrite(t *testing.T) {
	key := []byte("k")
	for name, write := range map[string]func(*Tier, Slot) (uint64, error){
		"none":       func(*Tier, Slot) (uint64, error) { return 0, nil },
		"one key":    func(tier *Tier, s Slot) (uint64, error) { return tier.Invalidate(s, key, at(7)) },
		"everything": func(tier *Tier, _ Slot) (uint64, error) { return tier.InvalidateAll(at(7)) },
		"several keys": func(tier *Tier, s Slot) (uint64, error) {
			var keys Keys
			keys.Add(tier.Locate([]byte("other")), []byte("other"))
			keys.Add(s, key)
			return tier.InvalidateKeys(&keys, at(7))
		},
	} {
		tier := newTier(t)
		s := tier.Locate(key)
		miss, _ := tier.Get(s, key, new(record.Item), 0, true)
		want, _ := write(tier, s)
		got := tier.Fill(s, key, miss, &record.Item{Value: []byte("old")}, 0, true)
		if _, kept := tier.Describe(s, key); miss.Hit || got != want || kept != (want == 0) {
			t.Errorf("%s: the read rests on commit %d, and its value was kept: %t", name, got, kept)
		}
	}
}

func TestFailedWriteChangesNothing(t *testing.T) {
	tier, key, header := newTier(t), []byte("k"), new(record.Item).AppendHeader(nil)
	s, failure := tier.Locate(key), errors.New("refused")
	fail := func() (uint64, error) { return 9, failure }
	_, _ = tier.Put(s, key, header, []byte("old"), hot.Meta{}, at(3))
	_, putErr := tier.Put(s, key, header, []byte("new"), hot.Meta{}, fail)
	_, oneErr := tier.Invalidate(s, key, fail)
	_, allErr := tier.InvalidateAll(fail)
	for _, err := range []error{putErr, oneErr, allErr} {
		if !errors.Is(err, failure) {
			t.Errorf("got %v", err)
		}
	}
	var it record.Item
	if l, err := tier.Get(s, key, &it, 0, true); err != nil || !l.Hit || l.Commit != 3 || string(it.Value) != "old" || tier.LastWrite(s) != 3 {
		t.Errorf("found %+v, %q, %v", l, it.Value, err)
	}
}

func TestLargeWritesThatNobodyReadsLeaveAFullTierAlone(t *testing.T) {
	tier, header, value := newTier(t), new(record.Item).AppendHeader(nil), make([]byte, 4000)
	put := func(i int) {
		key := fmt.Append(nil, i)
		_, _ = tier.Put(tier.Locate(key), key, header, value, hot.Meta{}, at(uint64(1+i)))
	}
	for i := range 1000 {
		put(i)
	}
	var it record.Item
	kept := 0
	value[0] = 1
	for i := range 20 {
		key := fmt.Append(nil, i)
		put(i)
		if l, _ := tier.Get(tier.Locate(key), key, &it, 0, true); l.Hit && it.Value[0] == 1 {
			kept++
		}
	}
	// Hashes are random, so a few keys pass for ones that have been read.
	if evicted := int(tier.Stats().Evictions); evicted > 10 || kept < 20-evicted {
		t.Errorf("%d of the first 20 items are kept, after %d evictions", kept, evicted)
	}
	if l, _ := tier.Get(tier.Locate([]byte("999")), []byte("999"), &it, 0, true); l.Commit != 1000 {
		t.Errorf("the last item rests on commit %d", l.Commit)
	}
}
