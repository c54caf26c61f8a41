package store_test

import (
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func TestStatisticsOfExpiryAndEviction(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{MaxDisk: store.MinDisk, Evict: true})
	for _, key := range []string{"brief", "brief and read", "brief too"} {
		r.Apply(store.Change{Op: store.OpSet, Key: []byte(key), Expiry: r.Now() + 1})
	}
	for _, key := range []string{"deleted", "lasting", "lasting and read", "lasting too"} {
		r.Set(key, "")
	}
	r.Expect("brief and read", "")
	r.Expect("lasting and read", "")
	r.Apply(store.Change{Op: store.OpDelete, Key: []byte("deleted")})
	r.Advance(time.Second)
	for _, key := range []string{"brief", "deleted", "never set"} {
		r.Expect(key, storetest.Missing)
	}
	r.expectStats(store.StatsGeneral, map[string]string{"get_expired": "1"})
	r.Apply(store.Change{Op: store.OpAdd, Key: []byte("brief too")})

	r.sweep(func(store.Candidate) bool {
		r.expectStats(store.StatsGeneral, map[string]string{"lru_crawler_running": "1"})
		return true
	})
	want := map[string]string{
		"get_expired": "2", "lru_crawler_running": "0", "lru_crawler_starts": "1", "crawler_items_checked": "6",
		"crawler_reclaimed": "2", "expired_unfetched": "1", "evictions": "4", "evicted_unfetched": "3", "evicted_active": "1",
	}
	r.expectStats(store.StatsGeneral, want)
	r.ResetStats()
	for name := range want {
		want[name] = "0"
	}
	r.expectStats(store.StatsGeneral, want)
}
