package consensus

import (
	"slices"
	"sort"
	"sync"

	"github.com/hashicorp/raft"

	"github.com/cairn-kv/cairn/store/internal/wal"
)

const (
	// pointsPerLog bounds the index, however small the entries are.
	pointsPerLog = 1024

	// recentReads allows for several followers that are catching up.
	recentReads = 16

	// recordOverhead is about what a record takes on the disk besides its entries.
	recordOverhead = 48
)

// logIndex is a sparse index of the log's entries. It knows where to begin reading for
// one, and about how many bytes lie after it.
//
// From a point on, the records of its segment hold the entries in order, up to that of the
// next point. So every segment and every truncation begins a new point.
type logIndex struct {
	spacing int64 // in bytes, between any other points

	mu          sync.Mutex
	first, last uint64 // both 0 if the log is empty
	points      []point
	total       int64 // the bytes that have ever been added
	next        wal.Position

	// recent is where the latest reads ended, so that reading on need not go back to a point.
	recent [recentReads]point
	reads  int
}

// point is an entry, and the record that holds it.
type point struct {
	index  uint64
	record wal.Position
	before int64 // logIndex.total when the entry was added
}

// add indexes a record, which replaces the entries from first on.
func (x *logIndex) add(r wal.Record, first uint64, entries []*raft.Log) {
	x.mu.Lock()
	defer x.mu.Unlock()
	follows := first == x.last+1 && r.Start() == x.next
	switch {
	case first <= x.first, first > x.last+1: // Raft skips only what a snapshot covers
		x.clear()
	case first <= x.last:
		x.points, x.last = x.points[:x.pointOf(first-1)+1], first-1
	}
	x.total += recordOverhead
	x.next = wal.Position{}
	for _, entry := range entries {
		if n := len(x.points); !follows || n == 0 || x.total-x.points[n-1].before >= x.spacing {
			x.points = append(x.points, point{entry.Index, r.Start(), x.total})
			follows = true
		}
		x.first, x.last, x.next = x.points[0].index, entry.Index, r.End
		x.total += int64(entryHeader + len(entry.Data))
	}
}

func (x *logIndex) clear() { x.first, x.last, x.points = 0, 0, nil }

// pointOf returns the place in points of the last point that is not after an entry.
func (x *logIndex) pointOf(index uint64) int {
	return sort.Search(len(x.points), func(i int) bool { return x.points[i].index > index }) - 1
}

// dropUpTo forgets the entries up to last. It returns the oldest segment that holds any
// other, or 0.
func (x *logIndex) dropUpTo(last uint64) (segment uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if last >= x.last {
		x.clear()
		return 0
	}
	if last >= x.first {
		x.points = slices.Delete(x.points, 0, x.pointOf(last+1))
		x.first, x.points[0].index = last+1, last+1
	}
	return x.points[0].record.Segment
}

func (x *logIndex) bounds() (first, last uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	return x.first, x.last
}

// locate returns a Position from which the first record to have an index has its entry.
func (x *logIndex) locate(index uint64) (from wal.Position, ok bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if index == 0 || index < x.first || index > x.last {
		return from, false
	}
	from = x.points[x.pointOf(index)].record
	for _, p := range x.recent {
		// One that has been truncated since lies before the point that replaced it.
		if p.index <= index && p.record.Number > from.Number {
			from = p.record
		}
	}
	return from, true
}

// noteRead is told of a record that has been read, and of its first entry.
func (x *logIndex) noteRead(r wal.Record, first uint64) {
	x.mu.Lock()
	defer x.mu.Unlock()
	x.recent[x.reads%recentReads] = point{index: first, record: r.Start()}
	x.reads++
}

// beyond returns a recent entry that is not within the last size bytes, or 0.
func (x *logIndex) beyond(size int64) uint64 {
	x.mu.Lock()
	defer x.mu.Unlock()
	for _, p := range slices.Backward(x.points) {
		if x.total-p.before >= size {
			return p.index - 1
		}
	}
	return 0
}
