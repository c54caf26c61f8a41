// Package store keeps memcache items durably, in key order.
//
// # The model
//
// An [Engine] is what the server needs from storage: read one item, apply one
// [Change], flush everything. What a change means is decided in one place,
// [Change.Apply], so an engine only has to find the old item and keep the new
// one. An [Ordered] engine also offers snapshots and atomic steps, from which
// package rangeops builds the range commands. [DB] is the ordered engine on
// the disk; the example in package protocol serves a map instead. [Member] is
// the ordered engine of one site in a replicated group.
//
// Reads and writes do not wait for the disk. Each returns a [Commit], which
// names the writes that its outcome rests on, and the caller passes that to
// [Engine.Wait] before it tells anyone the outcome. A caller can so run many
// requests and wait once, and all callers that wait together share one fsync.
//
// # What DB promises
//
//   - Once Wait returns nil, the outcome survives a crash or a power cut.
//     [Options.NoSync] relaxes this by at most 100 ms.
//   - Operations on one key are linearizable.
//   - A CAS value is never 0, and a directory never issues one twice.
//   - An item leaves the disk only when it is deleted, flushed or expired,
//     unless [Options.Evict] is set. The hot tier holds copies.
//
// A program that only wants to keep items should open its store with package cmd/embedded.
//
// The machinery is in the packages under internal, each of which begins with its
// model and invariants. docs/architecture.md has a map of them.
package store
