package vlog

import "testing"

func TestSegmentStaysUntilPebbleHasFlushedPastIt(t *testing.T) {
	r := newRig(t)
	r.put("a", "small")
	must(t, r.Flush(t.Context()))
	r.put("b", "small")
	must(t, r.log.Rotate())
	r.put("c", "small")
	r.expectFile(1, true)
	r.powerCut()
	r.expect("b", "small")
	r.seal()
	r.expectFile(1, false)
}

func TestSegmentStaysWhileItHoldsValues(t *testing.T) {
	r := newRig(t)
	r.put("a", large("a"))
	r.seal()
	r.expectFile(1, true)
	r.powerCut()
	r.expectFile(1, true)
}

func TestSegmentStaysUntilTheMovesOutOfItAreDurable(t *testing.T) {
	r := newRig(t)
	r.put("a", large("a"))
	r.seal()
	r.collect(1)
	r.expectFile(1, false)
	r.powerCut()
	r.expect("a", large("a"))
}

func TestSegmentStaysForThePinsThatCanReachIt(t *testing.T) {
	r := newRig(t)
	r.put("a", large("a"))
	earlier := r.Pin()
	earlier.Narrow()
	r.seal()
	r.collect(1)
	later := r.Pin()
	if r.expectFile(1, true); r.Pinned() < LargeValue {
		t.Errorf("%d bytes are pinned", r.Pinned())
	}
	later.Release()
	r.collect(2) // it was begun after the earlier view
	r.expectFile(2, false)
	defer r.Pin().Release()
	earlier.Release()
	r.expectFile(1, false)
}
