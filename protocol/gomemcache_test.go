package protocol_test

import (
	"errors"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

func TestGomemcache(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	mc := memcache.New(r.address("tcp4"))
	mc.Timeout = timeout
	defer func() { must(t, mc.Close()) }()
	is := func(err, want error) {
		t.Helper()
		if !errors.Is(err, want) {
			t.Fatalf("got %v, want %v", err, want)
		}
	}
	value := func(key, text string) *memcache.Item { return &memcache.Item{Key: key, Value: []byte(text), Flags: 3} }

	must(t, mc.Ping())
	must(t, mc.Set(value("a", "b")))
	is(mc.Add(value("a", "x")), memcache.ErrNotStored)
	is(mc.Replace(value("n", "x")), memcache.ErrNotStored)
	must(t, mc.Add(value("n", "40")))
	must(t, mc.Append(value("a", "c")))
	must(t, mc.Prepend(value("a", "a")))

	items, err := mc.GetMulti([]string{"a", "missing", "n"})
	if err != nil || len(items) != 2 || string(items["a"].Value) != "abc" || items["a"].Flags != 3 {
		t.Fatalf("got %v and %v", items, err)
	}
	must(t, mc.CompareAndSwap(items["a"]))
	is(mc.CompareAndSwap(items["a"]), memcache.ErrCASConflict)

	up, err := mc.Increment("n", 5)
	must(t, err)
	if down, err := mc.Decrement("n", 3); up != 45 || down != 42 || err != nil {
		t.Fatalf("counted to %d and %d: %v", up, down, err)
	}

	must(t, mc.Touch("n", 5))
	_, err = mc.GetAndTouch("a", 10)
	must(t, err)
	r.advance(5 * time.Second)
	_, err = mc.Get("n")
	is(err, memcache.ErrCacheMiss)
	must(t, mc.Delete("a"))
	is(mc.Delete("a"), memcache.ErrCacheMiss)

	must(t, mc.Set(value("a", "b")))
	must(t, mc.FlushAll())
	_, err = mc.Get("a")
	is(err, memcache.ErrCacheMiss)
}
