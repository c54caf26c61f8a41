package faults_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

const (
	writersPerSite = 2
	keysPerWriter  = 8

	// Only fillers are this large, and only they are evicted.
	fillerSize = 2500
)

// numbered is a value that begins with n. Every other one is too large for Pebble to hold.
func numbered(n int64) string {
	return fmt.Sprint(n, " ", strings.Repeat(string(rune('a'+n%26)), []int{0, 520, 490, 2000}[n%4]))
}

// writer stores rising numbers under a few keys of its own.
type writer struct {
	name         string
	latest       int64
	acknowledged [keysPerWriter]atomic.Int64
}

func (w *writer) key(i int) string { return fmt.Sprint(w.name, ".", i) }

// groupLoad has every site of a group take writes, and collect and evict all the while.
type groupLoad struct {
	t       *testing.T
	random  *rand.Rand
	sites   []*site
	writers map[*site][]*writer
	stops   map[*site]func()

	writes, collections, evictions atomic.Int64
}

func newGroupLoad(t *testing.T) *groupLoad {
	first := newSite(t, nil)
	l := &groupLoad{
		t: t, random: rand.New(rand.NewPCG(*tortureSeed, 0)), sites: []*site{first, newSite(t, first), newSite(t, first)},
		writers: map[*site][]*writer{}, stops: map[*site]func(){},
	}
	for i, s := range l.sites {
		for j := range writersPerSite {
			l.writers[s] = append(l.writers[s], &writer{name: fmt.Sprint("w", i, j)})
		}
	}
	t.Cleanup(l.stopAll)
	return l
}

// start has a site collect and evict, and take writes too if it is asked to.
func (l *groupLoad) start(s *site, writes bool) {
	l.stop(s)
	ctx, cancel := context.WithCancel(context.Background())
	var workers sync.WaitGroup
	repeat := func(work func(*rand.Rand)) {
		random := rand.New(rand.NewPCG(l.random.Uint64(), 0))
		workers.Go(func() {
			for ctx.Err() == nil {
				work(random)
			}
		})
	}
	repeat(func(random *rand.Rand) { l.reclaim(ctx, s.Local(), random) })
	if writes {
		for _, w := range l.writers[s] {
			repeat(func(random *rand.Rand) { l.write(s, w, random) })
		}
	}
	l.stops[s] = func() {
		cancel()
		workers.Wait()
	}
}

func (l *groupLoad) startAll() {
	for _, s := range l.sites {
		l.start(s, true)
	}
}

func (l *groupLoad) stop(s *site) {
	if stop := l.stops[s]; stop != nil {
		stop()
	}
}

func (l *groupLoad) stopAll() {
	for _, s := range l.sites {
		l.stop(s)
	}
}

func (l *groupLoad) write(s *site, w *writer, random *rand.Rand) {
	w.latest++
	if w.latest%5 == 0 {
		_, _ = s.Apply(setChange(fmt.Sprint("filler", random.IntN(50)), strings.Repeat("f", fillerSize))) // it may be lost
		return
	}
	i := random.IntN(keysPerWriter)
	if _, err := s.Apply(setChange(w.key(i), numbered(w.latest))); err != nil {
		time.Sleep(time.Millisecond)
		return
	}
	w.acknowledged[i].Store(w.latest)
	l.writes.Add(1)
}

// reclaim collects the oldest segment, and now and then sweeps first.
func (l *groupLoad) reclaim(ctx context.Context, db *store.DB, random *rand.Rand) {
	evict := func(c store.Candidate) bool {
		time.Sleep(200 * time.Microsecond) // so that commits come between the look-up and the move
		evicted := c.Size >= fillerSize && random.IntN(2) == 0
		if evicted {
			l.evictions.Add(1)
		}
		return evicted
	}
	var err error
	if random.IntN(8) == 0 {
		_, err = db.NewSweep().Next()
	}
	if segments := db.Segments(); err == nil && len(segments) > 0 {
		err = db.Collect(ctx, segments[0].Number, evict)
		l.collections.Add(1)
	}
	if err != nil && ctx.Err() == nil && !errors.Is(err, store.ErrNoLeader) {
		l.t.Errorf("cannot reclaim space: %v", err)
	}
	time.Sleep(time.Duration(random.IntN(10)) * time.Millisecond)
}

// awaitWork returns after some more writes, collections and evictions. Raft's log is trimmed meanwhile.
func (l *groupLoad) awaitWork() {
	most := min(600, 100*int64(*tortureGroupCuts)) // the short form has shorter rounds too
	writes := l.writes.Load() + 5 + l.random.Int64N(most)
	collections, evictions := l.collections.Load(), l.evictions.Load()
	storetest.Await(l.t, "the group has worked", func() bool {
		return l.writes.Load() > writes && l.collections.Load() > collections && l.evictions.Load() > evictions
	})
}

// owed returns the latest number that has been acknowledged for each key.
func (l *groupLoad) owed() map[string]int64 {
	owed := map[string]int64{}
	for _, writers := range l.writers {
		for _, w := range writers {
			for i := range w.acknowledged {
				owed[w.key(i)] = w.acknowledged[i].Load()
			}
		}
	}
	return owed
}

// expectKept reads every key at a site, once that has caught up.
func (l *groupLoad) expectKept(s *site, owed map[string]int64) {
	storetest.Await(s.T, "a write is made", func() bool {
		_, err := s.Apply(setChange("after", "v"))
		return err == nil
	})
	for key, want := range owed {
		var got string
		storetest.Await(s.T, "a read is answered", func() bool {
			got = s.Read(key)
			return got == storetest.Missing || got[0] != '<'
		})
		number, _, _ := strings.Cut(got, " ")
		n, _ := strconv.ParseInt(number, 10, 64) // 0 if it is missing
		if n < want || got != storetest.Missing && got != numbered(n) {
			l.t.Fatalf("%d was acknowledged as %s, and %s reads %.40q", want, key, s.Group.Address, got)
		}
	}
}

func (l *groupLoad) expectSameItems() {
	var v store.Verification
	storetest.Await(l.t, "every site has hashed its items", func() bool {
		var err error
		v, err = l.sites[0].Verify(l.t.Context())
		return err == nil && !slices.ContainsFunc(v.Sites, func(s store.SiteHash) bool { return s.Hash == "" })
	})
	if slices.ContainsFunc(v.Sites, func(s store.SiteHash) bool { return s.Differs }) {
		l.t.Fatalf("the sites differ: %+v", v.Sites)
	}
}
