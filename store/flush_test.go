package store_test

import (
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

func (r *rig) flushIn(d time.Duration) {
	r.T.Helper()
	c, err := r.Flush(r.Now() + store.Time(d.Milliseconds()))
	must(r.T, err)
	must(r.T, r.Wait(c))
}

func TestDelayedFlushSurvivesAPowerCutAndHappensOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.Set("before the command", "v")
	r.flushIn(10 * time.Second)
	r.PowerCut()
	r.Advance(9999 * time.Millisecond)
	r.Set("before the time", "v")
	r.Expect("before the command", "v")

	r.Restart()
	r.Advance(time.Millisecond)
	must(t, r.Wait(r.Set("after", "v")))
	for range 2 {
		r.Expect("before the command", storetest.Missing)
		r.Expect("before the time", storetest.Missing)
		r.Expect("after", "v")
		r.PowerCut()
	}
}

func TestFlushReplacesOneThatIsNotYetDue(t *testing.T) {
	t.Parallel()
	r := newRig(t, store.Options{})
	r.flushIn(10 * time.Second)
	r.flushIn(0)
	r.Set("k", "v")
	r.Restart()
	r.Advance(time.Minute)
	r.Expect("k", "v")

	// One that has fallen due is carried out, though nobody has looked.
	r.flushIn(time.Second)
	r.Advance(time.Second)
	r.flushIn(time.Hour)
	r.Expect("k", storetest.Missing)
}
