package faults_test

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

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
	if s.Options.NoSync {
		if s.random.IntN(4) > 0 {
			return
		}
		s.ageExposure()
	}
	must(s.T, s.Wait(c))
	s.shown.Store(max(s.shown.Load(), int64(state)))
}

// work does one random thing. One time in four, that is what leads to the aim.
func (s *simulation) work(aim activity) {
	choices := []struct {
		weight  int
		leadsTo []activity
		do      func()
	}{
		{54, []activity{writing, changingSegment, movingHome, failingLogSync}, s.writeOne},
		{1, nil, s.touchAll},
		{20, nil, s.readOne},
		{3, []activity{changingRange}, s.changeRange},
		{2, []activity{flushingAll}, s.flushAll},
		{6, nil, func() { s.Advance(time.Second) }},
		{1, []activity{crawling}, s.crawl},
		{4, []activity{collecting, removingSegment}, s.collect},
		{2, []activity{evictingSegment}, s.evictSegment},
		{2, []activity{evictingInSweep}, s.evictInSweep},
		{3, []activity{flushingMemtable, reusingSegment, failingManifestSync}, s.flushMemtable},
		{1, []activity{checkpointing, lengthening}, s.checkpoint},
		{1, []activity{closing}, s.closeAndOpen},
	}
	n, aimed := s.random.IntN(100), aim != anything && s.random.IntN(4) == 0
	for _, c := range choices {
		n -= c.weight
		if aimed && slices.Contains(c.leadsTo, aim) || !aimed && n < 0 {
			c.do()
			return
		}
	}
}

func (s *simulation) readOne() {
	key := fmt.Sprint("k", s.random.IntN(12))
	got, c := s.Read(key)
	if want, ok := s.states[len(s.states)-1].at(s.Now()).items[key]; ok && got != want.value || !ok && got != storetest.Missing {
		s.T.Fatalf("%s is %.200q, want %.20q", key, got, want.value)
	} else if ok {
		s.show(s.changed[key], c)
	}
}

func (s *simulation) flushAll() {
	s.doing.Store(flushingAll)
	at := s.Now() + store.Time(s.random.IntN(2))*3*store.Second
	state := s.next(func(state *simState) { state.flushAt = at })
	c, err := s.Flush(at)
	must(s.T, err)
	s.show(state, c)
}

func (s *simulation) crawl() {
	s.doing.Store(crawling)
	s.sweep(nil)
	must(s.T, errors.Join(s.Compact(s.T.Context(), store.Span{}), s.TrimLogs(s.T.Context())))
}

func (s *simulation) flushMemtable() {
	s.doing.Store(anything) // the flush itself is found on the stack
	must(s.T, s.FlushMemtable())
}

func (s *simulation) collect() {
	s.doing.Store(crawling)
	if s.random.IntN(2) == 0 {
		s.sweep(nil) // a segment in which it finds nothing live goes unread
	}
	s.doing.Store(collecting)
	s.collectSome(nil)
}

func (s *simulation) collectSome(evict func(store.Candidate) bool) {
	segments := s.Segments()
	s.random.Shuffle(len(segments), func(i, j int) { segments[i], segments[j] = segments[j], segments[i] })
	for _, segment := range segments[:min(len(segments), 3)] {
		must(s.T, s.Collect(s.T.Context(), segment.Number, evict))
	}
}

func (s *simulation) evictSegment() {
	evict := s.evictor()
	s.doing.Store(evictingSegment)
	s.collectSome(evict)
}

func (s *simulation) evictInSweep() {
	evict := s.evictor()
	s.doing.Store(evictingInSweep)
	s.sweep(evict)
}

// evictor picks half of the items but for the counters. Each leads to a state, since
// they are removed in the order in which they were picked.
func (s *simulation) evictor() func(store.Candidate) bool {
	s.doing.Store(writing) // the listing applies the open batch
	keys := map[uint64]string{}
	must(s.T, rangeops.Get(s.DB, rangeops.Query{Interval: rangeops.Interval{End: []byte("l")}}, func(key []byte, it *store.Item) bool {
		keys[it.CAS] = string(key)
		return true
	}))
	return func(c store.Candidate) bool {
		key, ok := keys[c.CAS]
		if !ok || s.random.IntN(2) != 0 {
			return false
		}
		s.changed[key] = s.next(func(state *simState) { delete(state.items, key) })
		return true
	}
}

func (s *simulation) checkpoint() {
	s.doing.Store(checkpointing)
	_, remove, err := s.Checkpoint(s.T.Context())
	must(s.T, err)
	must(s.T, remove())
}

// closeAndOpen counts as a reply, because a clean stop keeps every write.
func (s *simulation) closeAndOpen() {
	s.doing.Store(closing)
	must(s.T, s.Close())
	s.shown.Store(int64(len(s.states) - 1))
	s.doing.Store(anything)
	s.chooseLogDir()
	s.Open()
}

func (s *simulation) writeOne() {
	s.doing.Store(writing)
	s.sequence++
	key := fmt.Sprint("k", s.random.IntN(12))
	c := store.Change{
		Op:  []store.Op{store.OpSet, store.OpSet, store.OpSet, store.OpAppend, store.OpDelete, store.OpTouch, store.OpTouch}[s.random.IntN(7)],
		Key: []byte(key), SkipValue: s.random.IntN(2) == 0,
		Value: []byte(storetest.LargeValue(strconv.Itoa(s.sequence), []int{4, 4, 60, 511, 512, 700, 1500, 6000, 40_000}[s.random.IntN(9)])),
	}
	if s.random.IntN(3) == 0 {
		c.Expiry = s.Now() + 2*store.Second
	}
	old, exists := s.states[len(s.states)-1].at(s.Now()).items[key]
	if !exists && c.Op != store.OpSet {
		return
	}
	earlier := s.changed[key]
	s.changed[key] = s.next(func(state *simState) {
		switch c.Op {
		case store.OpSet:
			state.items[key] = simItem{string(c.Value), c.Expiry}
		case store.OpAppend:
			state.items[key] = simItem{old.value + string(c.Value), old.expiry}
		case store.OpTouch:
			state.items[key] = simItem{old.value, c.Expiry}
		default:
			delete(state.items, key)
		}
	})
	it, commit := s.Apply(c)
	if c.Op == store.OpSet || c.Op == store.OpAppend {
		s.seeCAS(it.CAS)
	}
	if c.Op == store.OpTouch {
		if !c.SkipValue && string(it.Value) != old.value {
			s.T.Fatalf("a touch of %s gave %.20q, want %.20q", key, it.Value, old.value)
		}
		if c.Expiry == old.expiry { // nothing was written, so its commit covers only the key's earlier write
			s.changed[key] = earlier
		}
	}
	if s.random.IntN(3) == 0 {
		s.show(s.changed[key], commit)
	}
}

func (s *simulation) seeCAS(cas uint64) {
	if last := s.lastCAS.Swap(cas); cas <= last {
		s.T.Fatalf("CAS %d follows %d", cas, last)
	}
}

// applyQuietly makes a change that leads to the given state, and that is told of only at its end.
func (s *simulation) applyQuietly(request rangeops.Request, state int) {
	_, err := rangeops.Apply(s.DB, request, nil)
	must(s.T, err)
	if !s.Options.NoSync {
		s.shown.Store(max(s.shown.Load(), int64(state)))
	}
}

func (s *simulation) drain() {
	s.applyQuietly(rangeops.Request{Drain: &rangeops.Drain{Prefix: []byte("n"), Into: []byte("m")}},
		s.next(func(state *simState) { state.counters, state.totals = 0, state.totals+state.counters }))
}

func (s *simulation) touchAll() {
	s.doing.Store(changingRange)
	expiry := s.Now() + store.Time(1+s.random.IntN(5))*store.Second
	touched := s.next(func(state *simState) {
		for key, it := range state.items {
			if it.expiry != expiry {
				state.items[key], s.changed[key] = simItem{it.value, expiry}, len(s.states)
			}
		}
	})
	s.applyQuietly(rangeops.Request{Interval: rangeops.Prefix([]byte("k")), Change: store.Change{Op: store.OpTouch, Expiry: expiry}}, touched)
}

// changeRange counts as one state, because once begun it must end.
func (s *simulation) changeRange() {
	s.doing.Store(changingRange)
	if s.states[len(s.states)-1].at(s.Now()).counters < 0 {
		s.next(func(state *simState) { state.counters = 0 })
		_, err := s.Step(func(step store.Step) (err error) {
			for i := range simCounters {
				err = errors.Join(err, step.Put(fmt.Append(nil, "n", i), &store.Item{Value: []byte("0")}))
			}
			return err
		})
		must(s.T, err)
	}
	if s.states[len(s.states)-1].at(s.Now()).counters > 0 && s.random.IntN(3) == 0 {
		s.drain()
		return
	}
	request := rangeops.Request{Interval: rangeops.Interval{Start: []byte("n")}, Change: store.Change{Op: store.OpIncr, Delta: 1}}
	if s.random.IntN(8) == 0 {
		request.Change.Op = store.OpDelete
	}
	begun := s.next(func(state *simState) {
		state.counters++
		if request.Change.Op == store.OpDelete {
			state.counters = -1
		}
	})
	told := func() {
		if !s.Options.NoSync {
			s.shown.Store(max(s.shown.Load(), int64(begun)))
		}
	}
	if s.random.IntN(4) == 0 {
		s.applyQuietly(request, begun)
		return
	}
	listed := 0
	_, err := rangeops.Apply(s.DB, request, func(_ []byte, it *store.Item) bool {
		told()
		listed++
		if listed%1000 == 0 { // between steps
			if request.Change.Op == store.OpIncr {
				s.seeCAS(it.CAS)
			}
			s.writeOne()
			s.doing.Store(changingRange)
		}
		return true
	})
	must(s.T, err)
}
