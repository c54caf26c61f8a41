package store_test

import (
	"math"
	"slices"
	"strings"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

func chosenSet(key, value string, cas uint64) store.Change {
	return store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(value), NewCAS: cas}
}

func TestApplyKeepsAChosenCASForAnyEngine(t *testing.T) {
	t.Parallel()
	c, it := chosenSet("k", "v", 7), store.Item{}
	if effect, err := c.Apply(&it, false, 0); effect != store.EffectAmend || it.CAS != 7 || err != nil {
		t.Errorf("got %v, %+v and %v", effect, it, err)
	}
}

func TestEvictionJudgesAgeWithoutChosenCASValues(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	large := strings.Repeat("v", 1000)
	r.Apply(chosenSet("a", large, math.MaxUint64))
	r.Apply(chosenSet("b", "v", 500))
	r.Apply(chosenSet("c", large, 1))
	must(t, r.FlushMemtable())
	if s := r.Segments(); len(s) != 1 || s[0].CAS > 3 {
		t.Errorf("the segments are %+v", s)
	}
	var ages []uint64
	r.sweep(func(c store.Candidate) bool {
		ages = append(ages, c.CAS)
		return false
	})
	if !slices.Equal(ages, []uint64{1, 2, 3}) {
		t.Errorf("the items have the ages %v", ages)
	}
}

func TestRemovalSparesANewValueWithTheSameChosenCAS(t *testing.T) {
	t.Parallel()
	for name, remove := range map[string]func(*rig, func(store.Candidate) bool){
		"sweep": func(r *rig, evict func(store.Candidate) bool) { r.sweep(evict) },
		"collection": func(r *rig, evict func(store.Candidate) bool) {
			must(r.T, r.Collect(t.Context(), r.Segments()[0].Number, evict))
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, store.Options{})
			r.Apply(chosenSet("k", strings.Repeat("v", 1000), 1)) // which is the value issued, too
			r.Restart()
			remove(r, func(store.Candidate) bool {
				r.Apply(chosenSet("k", "new", 1))
				return true
			})
			r.Expect("k", "new")
		})
	}
}

func TestChosenCASSurvivesCollectionAndAPowerCut(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	large := strings.Repeat("v", 1000)
	r.Apply(chosenSet("k", large, 77))
	r.Restart()
	must(t, r.Collect(t.Context(), r.Segments()[0].Number, nil))
	r.PowerCut()
	var it store.Item
	if _, err := r.Get([]byte("k"), &it); err != nil || it.CAS != 77 || it.Version() != 1 || string(it.Value) != large {
		t.Errorf("got CAS %d, version %d, %d bytes and %v", it.CAS, it.Version(), len(it.Value), err)
	}
}

func TestChosenCASTravelsBetweenSites(t *testing.T) {
	t.Parallel()
	leader := newSite(t, nil, false)
	follower := newSite(t, leader, true)
	written, err := follower.Apply(chosenSet("k", "v", 77))
	must(t, err)
	_, err = follower.Apply(store.Change{Op: store.OpTouch, Key: []byte("k"), CAS: 77, Version: written.Version(), Expiry: leader.Now() + store.Second})
	must(t, err)
	for _, s := range []*site{leader, follower} {
		var it store.Item
		if _, err := s.Get([]byte("k"), &it); err != nil || it.CAS != 77 || it.IssuedCAS == 0 || it.IssuedCAS != written.IssuedCAS {
			t.Errorf("got %+v and %v after writing %+v", it, err, written)
		}
	}
}
