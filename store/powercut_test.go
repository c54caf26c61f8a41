package store_test

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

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
func TestPowerCuts(t *testing.T) {
	const cutsPerStore = 8
	met := map[string]int{}
	for i := range (*tortureCuts + cutsPerStore - 1) / cutsPerStore {
		t.Run(strconv.Itoa(i), func(t *testing.T) {
			s := newSimulation(t, rand.New(rand.NewPCG(*tortureSeed, uint64(i))), i%2 == 1, met)
			for range cutsPerStore {
				s.cycle()
			}
		})
	}
	t.Logf("cuts by what they interrupted: %v", met)
	for _, what := range []string{"write", "range change", "flush", "crawl", "recovery"} {
		if met[what] == 0 && *tortureCuts >= 200 {
			t.Errorf("no cut fell during a %s", what)
		}
	}
}

// A range change over this many counters takes three steps.
const simCounters = 2100

// simState is what a store holds. The counters are all equal, or absent at -1.
type simState struct {
	items    map[string]simItem
	counters int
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
	*rig
	random *rand.Rand
	met    map[string]int

	states   []simState     // each is added before the write that leads to it
	changed  map[string]int // the state in which each key was last written
	shown    atomic.Int64   // the latest state that a client has seen a part of
	doing    atomic.Value
	lastCAS  atomic.Uint64
	sequence int

	mu  sync.Mutex
	cut *powerCut
}

type powerCut struct {
	disk    *vfs.MemFS
	shown   int
	lastCAS uint64
}

func newSimulation(t *testing.T, random *rand.Rand, noSync bool, met map[string]int) *simulation {
	s := &simulation{rig: newRig(t, store.Options{HotMemory: 1 << 10, NoSync: noSync}), random: random, met: met}
	s.begin(simState{items: map[string]simItem{}, counters: -1})
	return s
}

func (s *simulation) begin(state simState) {
	s.states, s.changed = []simState{state}, map[string]int{}
	s.shown.Store(0)
}

// arm cuts the power within the given number of file operations. The store
// goes on with a disk that no longer matters.
func (s *simulation) arm(within int) {
	left := 1 + s.random.IntN(within)
	config := vfs.CrashCloneCfg{UnsyncedDataPercent: 25 * s.random.IntN(5), RNG: rand.New(rand.NewPCG(s.random.Uint64(), 0))}
	disk := s.disk
	s.takeCut()
	s.setHook(func(op errorfs.Op) error {
		s.mu.Lock()
		defer s.mu.Unlock()
		if op.Kind.ReadOrWrite() == errorfs.OpIsWrite {
			if left--; left == 0 {
				s.cut = &powerCut{shown: int(s.shown.Load()), lastCAS: s.lastCAS.Load()}
				s.cut.disk = disk.CrashClone(config)
				s.met[fmt.Sprint(s.doing.Load())]++
			}
		}
		return nil
	})
}

func (s *simulation) takeCut() *powerCut {
	s.mu.Lock()
	defer s.mu.Unlock()
	cut := s.cut
	s.cut = nil
	return cut
}

func (s *simulation) cycle() {
	s.arm(60)
	var cut *powerCut
	for ; cut == nil; cut = s.takeCut() {
		s.work()
	}
	for next := cut; next != nil; next = s.takeCut() {
		s.hook.Store(nil)
		must(s.t, s.Close())
		s.disk = next.disk
		if s.doing.Store("recovery"); s.random.IntN(4) == 0 {
			s.arm(40)
		}
		s.open()
		if _, paused := rangeops.Resume(s.DB); len(paused) > 0 {
			s.t.Fatal(paused[0])
		}
		s.hook.Store(nil)
	}

	s.lastCAS.Store(cut.lastCAS) // later ones were issued after the power had gone
	found := s.read()
	for i := len(s.states) - 1; i >= cut.shown; i-- {
		if want := s.states[i].at(s.Now()); want.counters == found.counters && maps.Equal(want.items, found.items) {
			// The state shows everything but a delayed flush, so put that beyond doubt.
			c, err := s.Flush(s.Now() + 1<<40)
			must(s.t, err)
			s.AgeExposure()
			must(s.t, s.Wait(c))
			s.begin(found)
			return
		}
	}
	s.t.Fatalf("recovered %.20v, which is none of the states from %d on, such as %.20v", found, cut.shown, s.states[cut.shown].at(s.Now()))
}

func (s *simulation) read() simState {
	found := simState{items: map[string]simItem{}, counters: -1}
	counters := map[string]int{}
	must(s.t, rangeops.Get(s.DB, rangeops.Query{}, func(key []byte, it *store.Item) bool {
		if key[0] == 'n' {
			counters[string(it.Value)]++
		} else {
			found.items[string(key)] = simItem{string(it.Value), it.Expiry}
		}
		return true
	}))
	for value, n := range counters {
		if found.counters, _ = strconv.Atoi(value); n != simCounters {
			s.t.Fatalf("a range change did not reach every key exactly once: the counters are %v", counters)
		}
	}
	return found
}

// next adds the state that change leads to.
func (s *simulation) next(change func(*simState)) int {
	state := s.states[len(s.states)-1].at(s.Now())
	change(&state)
	s.states = append(s.states, state)
	return len(s.states) - 1
}

// show is a reply that reveals a state. Under NoSync only one in a while, which
// has found the disk behind, promises anything.
func (s *simulation) show(state int, c store.Commit) {
	if s.options.NoSync {
		if s.random.IntN(4) > 0 {
			return
		}
		s.AgeExposure()
	}
	must(s.t, s.Wait(c))
	s.shown.Store(max(s.shown.Load(), int64(state)))
}

func (s *simulation) work() {
	switch n := s.random.IntN(100); {
	case n < 60:
		s.writeOne()
	case n < 80:
		key := fmt.Sprint("k", s.random.IntN(12))
		got, c := s.get(key)
		if want, ok := s.states[len(s.states)-1].at(s.Now()).items[key]; ok && got != want.value || !ok && got != missing {
			s.t.Fatalf("%s is %.20q, want %.20q", key, got, want.value)
		} else if ok {
			s.show(s.changed[key], c)
		}
	case n < 87:
		s.changeRange()
	case n < 91:
		s.doing.Store("flush")
		at := s.Now() + store.Time(s.random.IntN(2))*3*store.Second
		state := s.next(func(state *simState) { state.flushAt = at })
		c, err := s.Flush(at)
		must(s.t, err)
		s.show(state, c)
	case n < 98:
		s.advance(time.Second)
	default:
		s.doing.Store("crawl")
		s.sweep(nil)
		must(s.t, errors.Join(s.Compact(s.t.Context(), store.Span{}), s.TrimLogs(s.t.Context())))
	}
}

func (s *simulation) writeOne() {
	s.doing.Store("write")
	s.sequence++
	key := fmt.Sprint("k", s.random.IntN(12))
	c := store.Change{
		Op:  []store.Op{store.OpSet, store.OpSet, store.OpAppend, store.OpDelete}[s.random.IntN(4)],
		Key: []byte(key), Value: []byte(strings.Repeat(fmt.Sprint(s.sequence, ","), []int{1, 1, 20, 10_000}[s.random.IntN(4)])),
	}
	if s.random.IntN(3) == 0 {
		c.Expiry = s.Now() + 2*store.Second
	}
	old, exists := s.states[len(s.states)-1].at(s.Now()).items[key]
	if !exists && c.Op != store.OpSet {
		return
	}
	s.changed[key] = s.next(func(state *simState) {
		switch c.Op {
		case store.OpSet:
			state.items[key] = simItem{string(c.Value), c.Expiry}
		case store.OpAppend:
			state.items[key] = simItem{old.value + string(c.Value), old.expiry}
		default:
			delete(state.items, key)
		}
	})
	it, commit := s.write(c)
	if c.Op != store.OpDelete {
		s.seeCAS(it.CAS)
	}
	if s.random.IntN(3) == 0 {
		s.show(s.changed[key], commit)
	}
}

func (s *simulation) seeCAS(cas uint64) {
	if last := s.lastCAS.Swap(cas); cas <= last {
		s.t.Fatalf("CAS %d follows %d", cas, last)
	}
}

// changeRange counts as one state, because once begun it must end.
func (s *simulation) changeRange() {
	s.doing.Store("range change")
	if s.states[len(s.states)-1].at(s.Now()).counters < 0 {
		s.next(func(state *simState) { state.counters = 0 })
		_, err := s.Step(func(step store.Step) (err error) {
			for i := range simCounters {
				err = errors.Join(err, step.Put(fmt.Append(nil, "n", i), &store.Item{Value: []byte("0")}))
			}
			return err
		})
		must(s.t, err)
	}
	request := rangeops.Request{Interval: rangeops.Interval{Start: []byte("n")}, Change: store.Change{Op: store.OpIncr, Delta: 1}}
	if s.random.IntN(8) == 0 {
		request.Change.Op = store.OpDelete
	}
	begun := s.next(func(state *simState) {
		if state.counters++; request.Change.Op == store.OpDelete {
			state.counters = -1
		}
	})
	told := func() {
		if !s.options.NoSync {
			s.shown.Store(max(s.shown.Load(), int64(begun)))
		}
	}
	if s.random.IntN(4) == 0 { // a quiet change is told of only at its end
		_, err := rangeops.Apply(s.DB, request, nil)
		must(s.t, err)
		told()
		return
	}
	listed := 0
	_, err := rangeops.Apply(s.DB, request, func(_ []byte, it *store.Item) bool {
		told()
		if listed++; listed%1000 == 0 { // between steps
			if request.Change.Op == store.OpIncr {
				s.seeCAS(it.CAS)
			}
			s.writeOne()
			s.doing.Store("range change")
		}
		return true
	})
	must(s.t, err)
}
