package store_test

import (
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs/errorfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

// newFilteredRig has every second key in the last level, and nothing cached.
func newFilteredRig(t *testing.T, keys int) *rig {
	r := newRig(t, store.Options{})
	for i := range keys {
		r.Set(fmt.Sprintf("%04d", 2*i), strings.Repeat("v", 4<<10)) // a block each
	}
	must(t, r.Compact(t.Context(), store.Span{}))
	r.Restart()
	for start := time.Now(); !r.FiltersFit(); time.Sleep(time.Millisecond) {
		if time.Since(start) > time.Minute {
			t.Fatal("the filters of a small store do not fit")
		}
	}
	return r
}

func TestAbsentKeysReadNoBlocks(t *testing.T) {
	t.Parallel()
	const keys = 300
	r := newFilteredRig(t, keys)
	var reads atomic.Int32
	r.SetHook(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileReadAt {
			reads.Add(1)
		}
		return nil
	})
	for i := range keys {
		r.Expect(fmt.Sprintf("%04d", 2*i+1), storetest.Missing)
	}
	if n := reads.Load(); n > keys/5 {
		t.Errorf("%d absent keys took %d reads", keys, n)
	}
	for i := range keys {
		r.Expect(fmt.Sprintf("%03d", i), storetest.Missing) // the beginning of a key is not that key
		r.Expect(fmt.Sprintf("%04d", 2*i), strings.Repeat("v", 4<<10))
	}
}

func TestFailedReadBehindAFilterIsNoMiss(t *testing.T) {
	t.Parallel()
	r := newFilteredRig(t, 100)
	for i := range 200 {
		r.Expect(fmt.Sprint("0000.", i), storetest.Missing)
	}
	r.SetHook(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileReadAt {
			return errorfs.ErrInjected
		}
		return nil
	})
	if got, _ := r.Read("0100"); !strings.Contains(got, "injected") {
		t.Errorf("the read gave %.80q", got)
	}
}
