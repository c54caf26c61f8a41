package embedded_test

import (
	"errors"
	"fmt"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/cmd/embedded"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func open(t *testing.T, dir string, options store.Options) *embedded.Store {
	options.Memory = store.MinMemory
	s, err := embedded.Open(dir, options)
	must(t, err)
	t.Cleanup(func() { _ = s.Close() }) // a test may have closed it
	return s
}

func TestTheGuidesProgramPrintsWhatTheGuideSays(t *testing.T) {
	t.Parallel()
	guide, err := os.ReadFile("../../docs/embedding.md")
	must(t, err)
	blocks := regexp.MustCompile("(?s)```go\n(.*?)```.*?```text\n(.*?)```").FindSubmatch(guide)
	dir := t.TempDir()
	source, program := filepath.Join(dir, "main.go"), filepath.Join(dir, "program")
	must(t, os.WriteFile(source, blocks[1], 0o600))
	if output, err := exec.CommandContext(t.Context(), "go", "build", "-ldflags=-s -w", "-o", program, source).CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	run := exec.CommandContext(t.Context(), program)
	run.Dir = dir
	if output, err := run.CombinedOutput(); err != nil || string(output) != string(blocks[2]) {
		t.Errorf("it printed %q (%v)", output, err)
	}
}

func TestACacheEvictsByItself(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir(), store.Options{MaxDisk: store.MinDisk, Evict: true})
	value := make([]byte, 256<<10)
	const items = 160 // a quarter more than fit
	for i := range items {
		must(t, s.Set(fmt.Sprint(i), value, 0))
	}
	_, oldest := s.Get("0")
	_, newest := s.Get(fmt.Sprint(items - 1))
	if !errors.Is(oldest, store.ErrNotFound) || newest != nil {
		t.Errorf("the oldest item gives %v, and the newest %v", oldest, newest)
	}
}

func TestACacheRefusesAValueThatWouldEmptyIt(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir(), store.Options{MaxDisk: store.MinDisk, Evict: true})
	must(t, s.Set("k", []byte("stale"), 0))
	refusal := s.Set("k", make([]byte, store.MinDisk/4), 0)
	if _, err := s.Get("k"); !errors.Is(refusal, store.ErrTooLarge) || !errors.Is(err, store.ErrNotFound) {
		t.Errorf("the set gave %v, and a get then %v", refusal, err)
	}
}

func TestEachWriteIsSyncedBeforeItReturns(t *testing.T) {
	t.Parallel()
	var synced atomic.Int64
	s := open(t, t.TempDir(), store.Options{OnSync: func(_ time.Duration, effects int) { synced.Add(int64(effects)) }})
	must(t, s.Set("first", nil, 0)) // which also reserves CAS values
	for i, write := range []func() error{
		func() error { return s.Set("k", []byte("v"), 0) },
		func() error { return s.Delete("k") },
		func() error {
			_, err := s.DeleteRange(rangeops.Interval{})
			return err
		},
	} {
		before := synced.Load()
		must(t, write())
		if synced.Load() != before+1 {
			t.Errorf("write %d returned with %d effects synced", i, synced.Load()-before)
		}
	}
}

func TestOutcomes(t *testing.T) {
	t.Parallel()
	var elapsed atomic.Int64
	s := open(t, t.TempDir(), store.Options{Clock: func() time.Time { return time.Unix(1_800_000_000, elapsed.Load()) }})
	must(t, s.Set("brief", []byte("v"), time.Nanosecond))
	must(t, s.Set("lasting", []byte("v"), 2*time.Second))
	elapsed.Store(int64(time.Second))
	_, expired := s.Get("brief")
	_, live := s.Get("lasting")
	for name, c := range map[string]struct{ got, want error }{
		"an expired item": {expired, store.ErrNotFound},
		"a live item":     {live, nil},
		"a missing item":  {s.Delete("none"), store.ErrNotFound},
		"an empty key":    {s.Set("", nil, 0), store.ErrInvalid},
		"a negative ttl":  {s.Set("k", nil, -time.Second), store.ErrInvalid},
	} {
		if !errors.Is(c.got, c.want) {
			t.Errorf("%s gave %v, want %v", name, c.got, c.want)
		}
	}
}

func TestCloseWaitsForAScan(t *testing.T) {
	t.Parallel()
	s := open(t, t.TempDir(), store.Options{})
	must(t, errors.Join(s.Set("a", []byte("1"), 0), s.Set("b", []byte("2"), 0)))
	closed, seen := make(chan error, 1), map[string]string{}
	must(t, s.Scan(rangeops.Interval{}, func(key string, value []byte) bool {
		if key == "a" {
			go func() { closed <- s.Close() }()
		}
		for err := error(nil); !errors.Is(err, store.ErrClosed); {
			_, err = s.Get("a")
		}
		seen[key] = string(value)
		return true
	}))
	must(t, <-closed)
	if !maps.Equal(seen, map[string]string{"a": "1", "b": "2"}) {
		t.Errorf("the scan saw %v", seen)
	}
}

// firstStepOnly is an engine that crashes after one step of a range change.
type firstStepOnly struct {
	*store.DB
	stepped bool
}

func (e *firstStepOnly) Step(fn func(store.Step) error) (store.Commit, error) {
	if e.stepped {
		return 0, store.ErrClosed
	}
	e.stepped = true
	return e.DB.Step(fn)
}

func TestOpenFinishesAnInterruptedRangeChange(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := open(t, dir, store.Options{})
	for i := range 1500 {
		_, err := s.DB().Write(&store.Change{Op: store.OpSet, Key: fmt.Append(nil, i)}, new(store.Item))
		must(t, err)
	}
	result, _ := rangeops.Apply(&firstStepOnly{DB: s.DB()}, rangeops.Request{Change: store.Change{Op: store.OpDelete}}, nil)
	must(t, s.Close())
	left, err := open(t, dir, store.Options{}).DeleteRange(rangeops.Interval{})
	if err != nil || result.Changed != 1000 || left != 0 {
		t.Errorf("%d items were deleted at first, and %d are left (%v)", result.Changed, left, err)
	}
}
