package space

import (
	"cmp"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/store/internal/throttle"
)

func TestDecide(t *testing.T) {
	const (
		scans      = throttle.Scans
		everything = throttle.Scans | throttle.HoldingRoom | throttle.Tables
	)
	// The reserve is 90 bytes, and the ballast 20. Free is ample unless a case gives it.
	for _, c := range []struct {
		name    string
		figures Figures
		want    Decision
	}{
		{"no cap", Figures{Log: 1 << 40, Compacting: 300}, Decision{MayRest: everything}},
		{"well under a cap", Figures{Cap: 1000, Log: 810}, Decision{MayRest: scans}},
		{"crowded", Figures{Cap: 1000, Tables: 10, Log: 900}, Decision{Crowded: true, Reclaim: CollectSoon, MayRest: scans}},
		{"full", Figures{Cap: 1000, Log: 920}, Decision{Writes: RefuseAtCap, Crowded: true, Reclaim: CollectAll, EndSnapshots: true}},
		{"still full", Figures{Cap: 1000, Log: 880, Before: RefuseAtCap}, Decision{Writes: RefuseAtCap, Crowded: true, Reclaim: CollectAll, EndSnapshots: true}},
		{"room again", Figures{Cap: 1000, Log: 870, Before: RefuseAtCap}, Decision{Crowded: true, Reclaim: CollectSoon, MayRest: scans}},
		{"a compaction fits", Figures{Cap: 1000, Log: 750, Compacting: 300}, Decision{MayRest: scans}},
		{"a compaction needs room", Figures{Cap: 1000, Log: 760, Compacting: 300}, Decision{Writes: AwaitCompaction}},

		{"a cache with room", Figures{Cap: 1000, Evict: true, Log: 920}, Decision{Room: 80, MayRest: scans}},
		{"a crowded cache", Figures{Cap: 1000, Evict: true, Log: 930}, Decision{Room: 70, Crowded: true, Reclaim: Evict, MayRest: scans}},
		{"tables count for more", Figures{Cap: 1000, Evict: true, Tables: 850}, Decision{Room: 65, Crowded: true, Reclaim: Evict, MayRest: scans}},
		{"eviction is behind", Figures{Cap: 1000, Evict: true, Log: 960}, Decision{Writes: Slow, Room: 40, Crowded: true, Reclaim: EvictNow, EndSnapshots: true}},
		{"a cache at its cap", Figures{Cap: 1000, Evict: true, Log: 1000}, Decision{Writes: AwaitEviction, Crowded: true, Reclaim: EvictNow, EndSnapshots: true}},
		{"snapshots hold the room", Figures{Cap: 1000, Evict: true, Log: 960, Pinned: 100}, Decision{Writes: Slow, Room: 40, EndSnapshots: true}},
		{"a follower only collects", Figures{Cap: 1000, Evict: true, Follows: true, Log: 1000}, Decision{Crowded: true, Reclaim: CollectSoon, MayRest: scans}},

		{"the reserve is free", Figures{Free: 90}, Decision{MayRest: everything}},
		{"the reserve is not free", Figures{Free: 89}, Decision{Writes: RefuseDiskFull, Reclaim: CollectAll, EndSnapshots: true}},
		{"the disk is still full", Figures{Free: 131, Before: RefuseDiskFull}, Decision{Writes: RefuseDiskFull, Reclaim: CollectAll, EndSnapshots: true}},
		{"the disk has room again", Figures{Free: 132, Before: RefuseDiskFull}, Decision{MayRest: everything}},
		{"a write found no room", Figures{FoundFull: true}, Decision{Writes: RefuseDiskFull, Reclaim: CollectAll, EndSnapshots: true}},
		{"a cache on a full disk", Figures{Cap: 1000, Evict: true, Free: 1}, Decision{Writes: RefuseDiskFull, Room: 1000, EndSnapshots: true}},
		{"a replay needs ballast", Figures{Unflushed: 1000}, Decision{Ballast: 40, MayRest: everything}},

		{"flushes are behind", Figures{Memtables: 3}, Decision{MayRest: everything &^ throttle.Tables}},
		{"compactions are far behind", Figures{Sublevels: 24, StalledFor: time.Hour}, Decision{Stall: true, MayRest: everything &^ throttle.Tables}},
		{"a new stall beside damage", Figures{Sublevels: 24, DamagedTable: true}, Decision{Stall: true, MayRest: everything &^ throttle.Tables}},
		{"damage stops compactions", Figures{Sublevels: 24, DamagedTable: true, StalledFor: blockedAfter},
			Decision{Stall: true, Blocked: true, MayRest: everything &^ throttle.Tables}},
	} {
		f, want := c.figures, c.want
		f.Memtable, f.Segment, f.Free = 10, 10, cmp.Or(f.Free, 1<<30)
		want.Ballast = cmp.Or(want.Ballast, 20)
		if got := Decide(f); got != want {
			t.Errorf("%s:\n got %+v\nwant %+v", c.name, got, want)
		}
	}
}
