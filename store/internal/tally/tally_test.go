package tally

import (
	"testing"

	"github.com/cairn-kv/cairn/store/internal/record"
)

func TestCountHoldsUntilAWriteOrAnExpiry(t *testing.T) {
	c := Count{Began: 1000, Commit: 5}
	c.Add([]byte("lasting"), &record.Item{Value: []byte("v")})
	c.Add([]byte("brief"), &record.Item{Expiry: 1100})
	c.Add([]byte("held"), &record.Item{Expiry: 9000, Held: true})
	if c.Items != 2 || c.Bytes != 13 {
		t.Errorf("counted %d items and %d bytes", c.Items, c.Bytes)
	}
	if !c.Holds(5, 1099) || c.Holds(5, 1100) || c.Holds(6, 1000) {
		t.Error("the count holds at the wrong times")
	}
	if early, late := c.ExpiredBy(1099), c.ExpiredBy(1200); early != 0 || late != 1 {
		t.Errorf("%d and then %d have expired", early, late)
	}
}

func TestLargeStoreIsNotRecounted(t *testing.T) {
	k := NewKeeper(func() *Count { t.Error("recounted"); return nil })
	k.Offer(&Count{Commit: 5, Items: quickItems + 1})
	k.Offer(&Count{Commit: 4})
	k.Offer(&Count{Commit: 5, Partial: true})
	for newest, want := range map[uint64]bool{5: true, 6: false} {
		if c, exact := k.Current(newest, 0); c.Items != quickItems+1 || exact != want {
			t.Errorf("at commit %d there are %d items, and exactly so: %t", newest, c.Items, exact)
		}
	}
}
