package faults_test

import (
	"errors"
	"flag"
	"runtime"
	"sync"
	"testing"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

var tortureGroupCuts = flag.Int("torture.groupcuts", 2, "how many power cuts, and how many other faults, a group goes through")

// cutPower moves the sites to copies of their directories, as a loss of power at one instant leaves them.
// It calls atCut at that instant. The caller must close the sites, which are still at work on the originals.
func cutPower(t *testing.T, sites []*site, failedSync bool, atCut func()) {
	disk := sites[0].disk
	disk.power.Lock()
	defer disk.power.Unlock()
	atCut()
	for _, s := range sites {
		lost := s.Dir
		s.Dir = t.TempDir()
		must(t, disk.survivors(lost, s.Dir, failedSync))
	}
}

// All three sites lose power at one instant, and only two come back at first. One time in four they
// stop at a failed sync instead, and the next cut shows whether they have trusted the system's cache.
func TestGroupSurvivesPowerCuts(t *testing.T) {
	t.Parallel()
	l := newGroupLoad(t)
	for cut := range *tortureGroupCuts {
		failsSync, followsFailedSync := cut%4 == 1, cut%4 == 2
		if !followsFailedSync { // or the files in doubt might be gone by the cut
			l.startAll()
			l.awaitWork()
		}
		var owed map[string]int64
		cutPower(t, l.sites, failsSync, func() { owed = l.owed() })
		l.stopAll()
		for _, s := range l.sites {
			must(t, s.Close())
		}
		for _, writers := range l.writers { // what came after the cut was never acknowledged
			for _, w := range writers {
				for i := range w.acknowledged {
					w.acknowledged[i].Store(owed[w.key(i)])
				}
			}
		}

		l.random.Shuffle(len(l.sites), func(i, j int) { l.sites[i], l.sites[j] = l.sites[j], l.sites[i] })
		for _, s := range l.sites[:2] {
			s.Open()
			if !failsSync {
				l.start(s, false) // as a server starts its crawler, whether or not there is a leader
			}
		}
		l.expectKept(l.sites[0], owed)
		l.expectKept(l.sites[1], owed)
		l.sites[2].Open()
		l.expectSameItems()
	}
}

func TestGroupThatCollectsAndEvictsLosesNothingInFaults(t *testing.T) {
	t.Parallel()
	l := newGroupLoad(t)
	restart := func(s *site, meanwhile func()) {
		l.stop(s)
		must(t, s.Close())
		meanwhile()
		s.Open()
		l.start(s, true)
	}
	faults := []func(*site){
		func(s *site) { restart(s, l.awaitWork) },         // for long enough to be sent the data
		func(s *site) { _ = s.Transfer(t.Context(), "") }, // it may find no site fit
	}
	l.startAll()
	for n := range *tortureGroupCuts {
		l.awaitWork()
		faults[n%len(faults)](l.sites[l.random.IntN(len(l.sites))])
	}
	l.awaitWork()
	l.stopAll()
	for _, s := range l.sites {
		l.expectKept(s, l.owed())
	}
	l.expectSameItems()
}

// A restarted leader applies the last batches of its own epoch once another site is back.
func TestCollectionDoesNotUndoAWriteThatALeaderReplays(t *testing.T) {
	t.Parallel()
	a := newSite(t, nil)
	b := newSite(t, a)
	old, fresh := storetest.LargeValue("old", 2000), storetest.LargeValue("new", 2000)
	local := func() string {
		var it store.Item
		_, err := a.Local().Peek([]byte("k"), &it)
		must(t, err)
		return string(it.Value)
	}
	storetest.Await(t, "the cut takes the new value from the data, and leaves it in Raft's log", func() bool {
		storetest.Await(t, "the first site leads", func() bool { return a.Transfer(t.Context(), a.Group.Address) == nil })
		a.set("k", old)
		must(t, a.FlushMemtable())
		a.set("k", fresh)
		cutPower(t, []*site{a, b}, false, func() {})
		must(t, errors.Join(b.Close(), a.Close()))
		a.Open()
		if local() == old {
			return true
		}
		b.Open()
		return false
	})
	var opening sync.WaitGroup
	for _, segment := range a.Local().Segments() {
		must(t, a.Local().Collect(t.Context(), segment.Number, func(store.Candidate) bool {
			opening.Go(b.Open)
			for local() != fresh {
				runtime.Gosched()
			}
			return false
		}))
	}
	opening.Wait()
	for _, s := range []*site{a, b} {
		storetest.Await(t, "a write is made", func() bool {
			_, err := s.Apply(setChange("other", "v"))
			return err == nil
		})
		if got := s.Read("k"); got != fresh {
			t.Errorf("%s reads %.20q", s.Group.Address, got)
		}
	}
}
