// Package rangeops runs the range commands on an ordered engine.
//
// [Get] and [Count] read an [Interval] from one snapshot, which holds every write
// made before they began.
//
// [Apply] makes one change to every live item in an interval, exactly once
// each, and creates none, except in a [Drain]. It works in steps of up to 1,000 items and 4 MiB of
// values. Each step is atomic, and other writers run between steps. A step
// that is not the last saves, with its writes, a record of the change and of
// where it stopped, from which [Resume] finishes the change after a crash.
//
// All use memory for one step, however large the interval. All report items
// only once the engine says that they may be revealed, and hold no lock or
// iterator while they do, so the caller's function may block. On an engine
// that is not [store.Ordered] they return [store.ErrNotSupported].
package rangeops
