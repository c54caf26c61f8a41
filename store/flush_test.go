package store_test

import (
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store"
)

func (r *rig) flushIn(d time.Duration) {
	r.t.Helper()
	c, err := r.Flush(r.Now() + store.Time(d.Milliseconds()))
	must(r.t, err)
	must(r.t, r.Wait(c))
}

func TestDelayedFlushSurvivesAPowerCutAndHappensOnce(t *testing.T) {
	r := newRig(t, store.Options{})
	r.set("before the command", "v")
	r.flushIn(10 * time.Second)
	r.powerCut()
	r.advance(9999 * time.Millisecond)
	r.set("before the time", "v")
	r.expect("before the command", "v")

	r.restart()
	r.advance(time.Millisecond)
	must(t, r.Wait(r.set("after", "v")))
	for range 2 {
		r.expect("before the command", missing)
		r.expect("before the time", missing)
		r.expect("after", "v")
		r.powerCut()
	}
}

func TestFlushReplacesOneThatIsNotYetDue(t *testing.T) {
	r := newRig(t, store.Options{})
	r.flushIn(10 * time.Second)
	r.flushIn(0)
	r.set("k", "v")
	r.restart()
	r.advance(time.Minute)
	r.expect("k", "v")

	// One that has fallen due is carried out, though nobody has looked.
	r.flushIn(time.Second)
	r.advance(time.Second)
	r.flushIn(time.Hour)
	r.expect("k", missing)
}
