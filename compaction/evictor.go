package compaction

import (
	"bytes"
	"context"
	"slices"

	"github.com/cairn-kv/cairn/store"
)

// A segment that is at least this dead is collected before anything is evicted.
const sparsePercent = 50

// evictor makes room under a cap.
//
// Large items go with the oldest segment of the log. Small ones, which Pebble holds, go
// as a hand passes them on its way round the keys. A CAS value tells an item's age, so
// each step is taken by whichever of the two has the older items. Both spare an item that
// has been read lately.
type evictor struct {
	db   *store.DB
	hand hand

	lapEnded     uint64 // about the newest CAS value when the hand last went round for second chances
	handWentLast bool

	// moved is the bytes that second chances have cost beyond those evicted. Bounding it
	// keeps a cache whose every item is read from writing more than twice what it stores.
	moved int64

	collector *collector
}

// step frees one segment, or one slice of the keys. It reports whether there was any.
func (e *evictor) step(ctx context.Context) (bool, error) {
	segments := slices.DeleteFunc(e.db.Segments(), func(s store.Segment) bool { return s.Active || e.collector.resting(s) })
	if i := slices.IndexFunc(segments, func(s store.Segment) bool { return dead(s)*100 >= s.Size*sparsePercent }); i >= 0 {
		return true, e.collector.collect(ctx, segments[i].Number, nil)
	}
	cutoff, err := e.hand.cutoff(e.db)
	switch {
	case len(segments) == 0 && cutoff == 0:
		return false, err
	case len(segments) == 0, cutoff != 0 && cutoff < segments[0].CAS:
		return true, e.hand.advance(ctx, e.db, cutoff)
	case cutoff == anyAge && e.lapEnded <= segments[0].CAS && !e.handWentLast:
		// Nearly all small items have been read. They use up a second chance as often as
		// large ones do, once for each turn of the log. That frees little, so it takes turns.
		from := e.hand.next
		err := e.hand.advance(ctx, e.db, segments[0].CAS)
		e.handWentLast = true
		if bytes.Compare(e.hand.next, from) <= 0 {
			e.lapEnded = segments[len(segments)-1].CAS + 1
		}
		return true, err
	}
	e.handWentLast = false
	maxDisk, _ := e.db.Cap()
	return true, e.collector.collect(ctx, segments[0].Number, func(c store.Candidate) bool {
		if e.moved < maxDisk/4 && c.Spare() {
			e.moved += int64(c.Size)
			return false
		}
		e.moved = max(0, e.moved-int64(c.Size))
		return true
	})
}
