package faults_test

import (
	"flag"
	"maps"
	"math/rand/v2"
	"strconv"
	"sync/atomic"
	"testing"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

var (
	tortureCuts = flag.Int("torture.cuts", 16, "how many times to cut the power")
	tortureSeed = flag.Uint64("torture.seed", 1, "seed of the power cuts")
)

// TestPowerCuts drives a store with one stream of random work, and keeps the
// state after each write. It cuts the power just before a random file operation,
// keeping a random part of what was not synced. The recovered store must be in
// one of those states, and in none before the latest that a client was shown.
//
// Most cuts are aimed at one activity, since some would seldom be met by chance.
func TestPowerCuts(t *testing.T) {
	t.Parallel()
	const cutsPerStore = 8
	met := &cutTally{counts: map[activity]int{}}
	t.Run("store", func(t *testing.T) {
		for i := range (*tortureCuts + cutsPerStore - 1) / cutsPerStore {
			t.Run(strconv.Itoa(i), func(t *testing.T) {
				t.Parallel()
				random := rand.New(rand.NewPCG(*tortureSeed, uint64(i)))
				s := newSimulation(t, random, met, store.Options{
					HotMemory: 1 << 10, NoSync: i%2 == 1, SegmentSize: []int64{1 << 10, 4 << 10, 32 << 10}[i%3],
				})
				for cut := range cutsPerStore {
					s.cycle(aims[(i*cutsPerStore+cut)%len(aims)])
				}
				cutUpgrade(t, random, met)
			})
		}
	})
	t.Logf("cuts by what they interrupted: %v", met.counts)
	for _, what := range append([]activity{recovering, upgrading}, aims...) {
		if met.counts[what] == 0 && what != anything && *tortureCuts >= 200 {
			t.Errorf("no cut fell during %s", what)
		}
	}
}

// aims has an odd length, so that each meets every kind of store.
var aims = []activity{
	failingLogSync, writing, failingManifestSync, anything, changingSegment, collecting, reusingSegment, flushingMemtable, closing, evictingSegment, movingHome,
	writing, removingSegment, checkpointing, evictingInSweep, changingRange, flushingAll, crawling, anything, anything, lengthening, anything, failingLogSync,
}

// A range change over this many counters takes three steps.
const simCounters = 2100

// simState is what a store holds. The counters are all equal, or absent at -1. So are the
// totals that they have been drained into, which are absent at 0.
type simState struct {
	items    map[string]simItem
	counters int
	totals   int
	flushAt  store.Time
}

type simItem struct {
	value  string
	expiry store.Time
}

// at returns the state as it reads at a given time.
func (s simState) at(now store.Time) simState {
	if s.flushAt != 0 && s.flushAt <= now {
		return simState{items: map[string]simItem{}, counters: -1}
	}
	s.items = maps.Clone(s.items)
	maps.DeleteFunc(s.items, func(_ string, it simItem) bool { return it.expiry != store.Never && it.expiry <= now })
	return s
}

type simulation struct {
	*breaker

	states   []simState     // each is added before the write that leads to it
	changed  map[string]int // the state in which each key was last written
	shown    atomic.Int64   // the latest state that a client has seen a part of
	lastCAS  atomic.Uint64
	sequence int

	// These are shown and lastCAS at the latest cut.
	shownAtCut int
	casAtCut   uint64
}

func newSimulation(t *testing.T, random *rand.Rand, met *cutTally, options store.Options) *simulation {
	s := &simulation{breaker: newBreaker(t, random, met, options)}
	s.Open()
	s.begin(simState{items: map[string]simItem{}, counters: -1})
	return s
}

func (s *simulation) begin(state simState) {
	s.states, s.changed = []simState{state}, map[string]int{}
	s.shown.Store(0)
}

func (s *simulation) noteCut() { s.shownAtCut, s.casAtCut = int(s.shown.Load()), s.lastCAS.Load() }

func (s *simulation) cycle(aim activity) {
	if aim == movingHome && s.Options.LogDir == "" {
		s.Options.LogDir = simLogDir
		s.Restart()
	}
	if s.Cache == nil { // or a flush might make up for a start that has trusted the cache
		for range s.random.IntN(20) {
			s.work(anything)
		}
	}
	s.arm(aim, s.noteCut)
	var disk *remains
	for steps := 0; disk == nil; steps, disk = steps+1, s.takeCut() {
		if steps == 200 { // large segments, for one, are seldom reused
			s.giveUpAim()
		}
		s.work(aim)
	}
	for ; disk != nil; disk = s.takeCut() {
		s.abandonFor(disk)
		s.doing.Store(recovering)
		if s.random.IntN(4) == 0 {
			s.arm(recovering, func() {})
		}
		s.chooseLogDir()
		s.Open()
		if _, paused := rangeops.Resume(s.DB); len(paused) > 0 {
			s.T.Fatal(paused[0])
		}
		s.disarm()
	}

	s.lastCAS.Store(s.casAtCut) // later ones were issued after the power had gone
	found := s.read()
	for i := len(s.states) - 1; i >= s.shownAtCut; i-- {
		if want := s.states[i].at(s.Now()); want.counters == found.counters && want.totals == found.totals && maps.Equal(want.items, found.items) {
			// The state shows everything but a delayed flush, so put that beyond doubt.
			c, err := s.Flush(s.Now() + 1<<40)
			must(s.T, err)
			s.ageExposure()
			must(s.T, s.Wait(c))
			s.begin(found)
			return
		}
	}
	s.T.Fatalf("recovered %.20v, which is none of the states from %d on, such as %.20v", found, s.shownAtCut, s.states[s.shownAtCut].at(s.Now()))
}

func (s *simulation) read() simState {
	found := simState{items: map[string]simItem{}, counters: -1}
	counters := map[byte]map[string]int{'m': {}, 'n': {}}
	must(s.T, rangeops.Get(s.DB, rangeops.Query{}, func(key []byte, it *store.Item) bool {
		if key[0] >= 'm' {
			counters[key[0]][string(it.Value)]++
		} else {
			found.items[string(key)] = simItem{string(it.Value), it.Expiry}
		}
		return true
	}))
	for prefix, number := range map[byte]*int{'m': &found.totals, 'n': &found.counters} {
		for value, n := range counters[prefix] {
			*number, _ = strconv.Atoi(value)
			if n != simCounters {
				s.T.Fatalf("a range change did not reach every key exactly once: the counters are %v", counters)
			}
		}
	}
	return found
}
