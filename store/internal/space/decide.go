package space

import (
	"time"

	"github.com/cairn-kv/cairn/store/internal/throttle"
)

const (
	// Under a cap, writes stop at fullPercent of it, which leaves room for the memtables,
	// and go on at roomPercent. The crawler hurries from crowdedPercent.
	crowdedPercent = 82
	roomPercent    = 88
	fullPercent    = 92

	// Writes also pause while the next compaction of the top levels, whose output
	// lies beside its input, would take the directory past this.
	peakPercent = 106

	// With eviction, that begins at evictPercent. Writes are slowed from slowPercent, and
	// wait at the cap. Tables count for a tenth more there, since compactions need room.
	evictPercent = 93
	slowPercent  = 96

	// On any disk, writes stop while less than reserveMemtables and a segment are free.
	reserveMemtables = 8

	// The ballast is minBallast, and enough besides to flush what a start replays.
	minBallast = 4 << 20

	// Beyond behindSublevels in level 0, compactions are too far behind to rest. From
	// stallSublevels on, commits wait for them.
	behindSublevels = 8
	stallSublevels  = 24

	// A stall that has lasted so long beside a damaged table is taken to be for good.
	blockedAfter = 3 * time.Second
)

// Figures is all that Decide goes by. Sizes are in bytes.
type Figures struct {
	// These are settings. A Cap of 0 is none.
	Cap, Memtable, Segment int64
	Evict                  bool

	// Follows is set while another site decides what is written and evicted.
	Follows bool

	// Tables and Log are in use. Pinned is the part of the log that only snapshots keep, and
	// Unflushed the part that a start would replay.
	Tables, Log, Pinned, Unflushed int64

	// Free is what the disk has free, or the log's disk if that is less. FoundFull is set if a
	// write or the ballast has just found no room.
	Free      int64
	FoundFull bool

	// Compacting is the size of Pebble's top levels while a compaction runs, and otherwise 0.
	Compacting           int64
	Sublevels, Memtables int
	StalledFor           time.Duration // for how long Decision.Stall has been set
	DamagedTable         bool

	// Before is the previous decision, so that writes do not stop and go at one threshold.
	Before Writes
}

// Writes says what happens to a write that needs room. The later ones are the more severe.
type Writes uint8

// The fates of a write.
const (
	Admit           Writes = iota
	Slow                   // to the pace of eviction
	AwaitCompaction        // briefly, and then go on
	AwaitEviction          // and be refused if that makes no room
	RefuseAtCap
	RefuseDiskFull
)

// Reclaim says how room should be given back. It is store.Reclaim, which explains the values.
type Reclaim uint8

// The ways to give room back.
const (
	Routine Reclaim = iota
	CollectSoon
	CollectAll
	Evict
	EvictNow
)

// Decision is what should happen until the next measurement.
type Decision struct {
	Writes Writes
	Room   int64 // left under the cap, by which Slow paces

	// Stall holds commits back for compactions. Blocked refuses writes instead, because damage
	// keeps the compactions from catching up.
	Stall, Blocked bool

	Crowded      bool // room should be made under the cap
	Reclaim      Reclaim
	EndSnapshots bool  // old ones hold room that writes need
	Ballast      int64 // to keep

	MayRest throttle.Work // the background work that may rest while clients read
}

// Decide is the one place that says what to do about room.
func Decide(f Figures) (d Decision) {
	if f.Evict {
		d = f.judgeCache()
	} else {
		d = f.judgeCap()
	}
	d.Ballast = f.ballast()
	if f.diskFull() {
		d.Writes = RefuseDiskFull
	}
	d.Stall = f.Sublevels >= stallSublevels
	d.Blocked = d.Stall && f.DamagedTable && f.StalledFor >= blockedAfter
	d.EndSnapshots = d.Full() || f.Evict && d.Writes != Admit
	d.Reclaim = f.reclaim(d)
	d.MayRest = f.mayRest(d)
	return d
}

// Full reports whether writes are refused, or will be unless eviction makes room.
func (d Decision) Full() bool { return d.Writes >= AwaitEviction }

// judgeCache is for a store that evicts.
func (f Figures) judgeCache() Decision {
	used := f.Tables + f.Tables/10 + f.Log
	d := Decision{Room: f.Cap - used, Crowded: used-f.Pinned >= f.percent(evictPercent)}
	switch {
	case f.Follows: // its log has more dead data than the leader's, and that holds up no write
	case used >= f.Cap:
		d.Writes = AwaitEviction
	case used >= f.percent(slowPercent):
		d.Writes = Slow
	}
	return d
}

// judgeCap is for a store that does not evict.
func (f Figures) judgeCap() (d Decision) {
	if f.Cap == 0 {
		return d
	}
	used := f.Tables + f.Log
	d.Crowded = used >= f.percent(crowdedPercent)
	switch {
	case used >= f.percent(fullPercent), f.Before == RefuseAtCap && used >= f.percent(roomPercent):
		d.Writes = RefuseAtCap
	case f.Compacting > 0 && used+f.Compacting >= f.percent(peakPercent):
		d.Writes = AwaitCompaction
	}
	return d
}

func (f Figures) percent(n int64) int64 { return f.Cap / 100 * n }

// reserve is the room that is kept free for flushes, deletes and the compactions that give space
// back, so that a full store can always be emptied.
func (f Figures) reserve() int64 { return reserveMemtables*f.Memtable + f.Segment }

func (f Figures) ballast() int64 {
	size := min(minBallast, 2*f.Memtable)
	if f.Unflushed > size/4 {
		size += min(f.Unflushed/f.Memtable+1, 2) * f.Memtable
	}
	return size
}

func (f Figures) diskFull() bool {
	needed := f.reserve()
	if f.Before == RefuseDiskFull {
		needed += needed/4 + f.ballast()
	}
	return f.FoundFull || f.Free < needed
}

func (f Figures) reclaim(d Decision) Reclaim {
	evicts := f.Evict && !f.Follows
	switch {
	case evicts && d.Crowded && d.Writes != Admit:
		return EvictNow
	case evicts && d.Crowded:
		return Evict
	case evicts:
		return Routine
	case d.Full():
		return CollectAll
	case d.Crowded:
		return CollectSoon
	}
	return Routine
}

func (f Figures) mayRest(d Decision) throttle.Work {
	switch {
	case d.Writes != Admit:
		return 0
	case f.Cap > 0: // room may not wait
		return throttle.Scans
	case f.Sublevels > behindSublevels || f.Memtables > 2:
		return throttle.Scans | throttle.HoldingRoom
	}
	return throttle.Scans | throttle.HoldingRoom | throttle.Tables
}
