package store_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func TestVerifyNamesASiteThatDiffers(t *testing.T) {
	t.Parallel()
	leader := newSite(t, nil, false)
	for i := range 5000 { // more than one piece
		size := i % 3
		if i%20 == 1 { // so k4001 has its value in the log
			size = 800
		}
		_, err := leader.Write(new(setChange(fmt.Sprint("k", i), strings.Repeat("v", size))), new(store.Item))
		must(t, err)
	}
	_, err := leader.Apply(store.Change{Op: store.OpSet, Key: []byte("brief"), Expiry: leader.Now() + store.Second})
	must(t, err)
	leader.Millis.Add(1000)
	odd, even := newSite(t, leader, true), newSite(t, leader, true)
	expect := func(through *site, differing ...string) {
		t.Helper()
		var v store.Verification
		storetest.Await(t, "no site is skipped, as after a stall", func() bool {
			v, err = through.Verify(t.Context())
			must(t, err)
			return !slices.ContainsFunc(v.Sites, func(s store.SiteHash) bool { return s.Skipped != "" })
		})
		var got []string
		for _, s := range v.Sites {
			if s.Differs {
				got = append(got, s.Address)
			} else if s.Items != 5000 {
				t.Errorf("got %+v", s)
			}
		}
		if len(v.Sites) != 3 || !slices.Equal(got, differing) {
			t.Fatalf("got %+v", v)
		}
		storetest.Await(t, "the statistic shows that", func() bool { return leader.stat("rep_differing") == fmt.Sprint(len(differing)) })
	}
	expect(even)
	must(t, odd.Local().ChangeFlagsHere("k4001"))
	expect(leader, odd.Group.Address)

	// Restarts do not hide it.
	leader.reopen()
	odd.reopen()
	storetest.Await(t, "the status shows it", func() bool { return leader.stat("rep_differing") == "1" && even.Status().Sites[1].Differs })

	// The leader compares by itself too.
	even.set("k4001", "v")
	leader.Group.VerifyEvery = time.Second
	leader.reopen()
	leader.Millis.Add(1000)
	storetest.Await(t, "the sites agree", func() bool {
		return leader.stat("rep_differing") == "0" && leader.stat("rep_last_verify_time") == fmt.Sprint(leader.Now().Unix())
	})
}
