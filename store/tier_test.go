package store_test

import (
	"errors"
	"fmt"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

// A miss is held up inside its read of the old value while the key is written.
// When it goes on, it must not put that value into the hot tier.
func TestSlowMissDoesNotFillAReplacedValue(t *testing.T) {
	t.Parallel()
	large := strings.Repeat("v", 4<<10) // leaves no hot entry of its own
	for name, test := range map[string]struct {
		write func(*rig) error
		want  string
	}{
		"set":       {func(r *rig) error { r.Set("k", "new"); return nil }, "new"},
		"large set": {func(r *rig) error { r.Set("k", large); return nil }, large},
		"flush":     {func(r *rig) error { _, err := r.Flush(0); return err }, storetest.Missing},
		"step": {func(r *rig) error {
			_, err := r.Step(func(s store.Step) error { return s.Delete([]byte("k")) })
			return err
		}, storetest.Missing},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, store.Options{HotMemory: 1 << 10})
			r.Set("k", "old")
			r.Set("l", large+large) // keeps k out of the block that Open reads
			must(t, r.FlushMemtable())
			r.Restart()

			var once sync.Once
			reading, release := make(chan struct{}), make(chan struct{})
			r.SetHook(func(op errorfs.Op) error {
				// Pebble's own goroutines read the table too.
				if op.Kind == errorfs.OpFileReadAt && storetest.CalledBy("(*DB).Get") {
					once.Do(func() { close(reading) })
					<-release
				}
				return nil
			})
			slow := make(chan string)
			go func() {
				value, _ := r.Read("k")
				slow <- value
			}()
			<-reading
			must(t, test.write(r))
			close(release)
			if got := <-slow; got != "old" {
				t.Fatalf("the slow read returned %.20q, so it did not race with the write", got)
			}
			r.Expect("k", test.want)
		})
	}
}

func TestMissFillsTheTierButScanAndPeekDoNot(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.Set("a", "1")
	r.Set("b", "2")
	r.Restart()

	s, _, err := r.Snapshot()
	must(t, err)
	must(t, s.Scan(store.Span{}, func([]byte, *store.Item) bool { return true }))
	must(t, s.Close())
	_, err = r.Peek([]byte("b"), new(store.Item))
	must(t, err)
	r.expectStats(store.StatsGeneral, map[string]string{"hot_items": "0"})

	r.ResetStats()
	r.Expect("a", "1")
	r.Expect("a", "1")
	r.expectStats(store.StatsGeneral, map[string]string{"hot_items": "1", "hot_misses": "1", "hot_hits": "1"})
}

func TestSetDoesNotLookTheKeyUp(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.Set("a", "1")
	r.Set("a", "2")
	r.expectStats(store.StatsGeneral, map[string]string{"hot_misses": "0", "hot_hits": "0"})
}

func TestCountersUnderConstantEviction(t *testing.T) {
	t.Parallel()
	const keys, writers, rounds = 40, 4, 1000
	r := newRig(t, store.Options{HotMemory: 512})
	var acknowledged [keys]atomic.Int64
	for k := range keys {
		r.Set(strconv.Itoa(k), "0")
	}
	var group sync.WaitGroup
	for w := range writers {
		group.Go(func() {
			var it store.Item
			for i := range rounds {
				k := (i*7 + w) % keys
				if _, err := r.Write(&store.Change{Op: store.OpIncr, Key: fmt.Append(nil, k), Delta: 1}, &it); err != nil {
					t.Error(err)
				}
				acknowledged[k].Add(1)

				k = (i*3 + w) % keys
				least := acknowledged[k].Load()
				value, _ := r.Read(strconv.Itoa(k))
				if n, _ := strconv.ParseInt(value, 10, 64); n < least {
					t.Errorf("key %d reads %s after %d increments", k, value, least)
				}
			}
		})
	}
	group.Wait()
	for k := range keys {
		r.Expect(strconv.Itoa(k), fmt.Sprint(acknowledged[k].Load()))
	}
}

func TestFailedStepChangesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.Set("k", "old")
	failure := errors.New("gave up")
	_, err := r.Step(func(s store.Step) error {
		return errors.Join(s.Delete([]byte("k")), s.SaveJob(&store.Job{State: []byte("x")}), failure)
	})
	if !errors.Is(err, failure) {
		t.Fatalf("got %v", err)
	}
	r.Expect("k", "old")
	r.Restart()
	r.Expect("k", "old")
	if jobs := r.Unfinished(); len(jobs) != 0 {
		t.Errorf("the step left the jobs %v", jobs)
	}
}

// Prefetch reads the tier with no lock, while entries move and the index grows.
// It is not parallel, since it spins for as long as it lasts.
func TestPrefetchDisturbsNothing(t *testing.T) {
	r := newRig(t, store.Options{HotMemory: 256 << 10})
	keys := [][]byte{nil, make([]byte, 1000)}
	for i := range 3000 {
		keys = append(keys, strconv.AppendInt(nil, int64(i), 10))
	}
	var stop atomic.Bool
	var hints sync.WaitGroup
	defer hints.Wait()
	defer stop.Store(true)
	hints.Go(func() {
		for !stop.Load() {
			r.Prefetch(keys)
		}
	})
	for _, key := range keys[2:] {
		r.Set(string(key), strings.Repeat(string(key), 30))
	}
	r.expectStats(store.StatsGeneral, map[string]string{"hot_hits": "0", "hot_misses": "0"})
	r.Expect("7", strings.Repeat("7", 30))
	must(t, r.Close())
	r.Prefetch(keys)
}
