// Package compaction gives a store's disk space back.
//
// The [Crawler] makes passes over the store. A pass removes the expired items,
// counts the rest, and compacts the stretches of keys that are largely dead, a
// slice at a time so that it never needs much room. It then knows how much of each
// segment of the log is live, and collects the sparse ones. Writes pay nothing for
// any of it.
//
// The crawler is paced by what there is to find. It sleeps while nothing has
// changed or fallen due, comes soon when much has, and otherwise keeps below 1%
// of a core. Only a growing log, a store near its cap, or a call of [Crawler.Compact]
// has it work flat out.
//
// If the store may evict, a second goroutine does that near the cap, in small steps. A step
// looks through the list of segments, which is in memory, and then reads and writes only one
// segment or one slice of the keys. It never waits for a whole pass. Whether to evict, and how
// hard to work, is for the store to say: see [store.Reclaim].
//
// A third reads all the data slowly, to find damage before a client does. Damage stops none of
// the three: they go round a damaged block, slice or segment.
package compaction
