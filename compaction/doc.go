// Package compaction gives a store's disk space back.
//
// One goroutine, the [Crawler], makes passes over the store. A pass removes the
// expired items, counts the rest, and compacts the stretches of keys that are
// largely dead, a slice at a time so that it never needs much room. Writes pay
// nothing for any of it.
//
// The crawler is paced by what there is to find. It sleeps while nothing has
// changed or fallen due, comes soon when much has, and otherwise keeps below 1%
// of a core. Only a store near its cap, or a call of [Crawler.Compact], has it
// work flat out.
//
// If the store may evict, a pass near the cap is preceded by a survey, which
// decides which items the pass removes as well.
package compaction
