package store

import (
	"iter"

	"github.com/cairn-kv/cairn/store/internal/replica"
)

// Commit names a point in an engine's sequence of writes. Waiting for one
// covers every smaller one, so a caller needs to keep only the largest it has
// been given. Zero means that there is nothing to wait for.
//
// The exception is a Member, whose writes can be lost with a leader while later
// ones are made. Its caller must wait for each Commit that another does not cover.
type Commit uint64

// Covers reports whether waiting for c does for other too, on any engine.
func (c Commit) Covers(other Commit) bool { return replica.Covers(uint64(c), uint64(other)) }

// Engine is the storage behind a server. Its methods may be called
// concurrently.
//
// The caller owns every buffer. An engine does not keep or alter a key or a
// Change after it returns, and it delivers a value by appending to
// dst.Value[:0], so a caller that reuses dst allocates nothing.
//
// The Commit is meaningful with an outcome such as ErrNotFound too: an item
// may be missing because of a delete that is not yet on disk.
//
// This is version 1 of memcached's engine interface. Write stands for its store, arithmetic,
// touch and item_delete, the sentinel errors for its error codes, and Commit and Wait for
// EWOULDBLOCK and notify_io_complete.
type Engine interface {
	// Get copies the live item under key into dst, or returns ErrNotFound.
	Get(key []byte, dst *Item) (Commit, error)

	// Peek is Get without counting as a use of the item.
	Peek(key []byte, dst *Item) (Commit, error)

	// Write applies c atomically, as Change.Apply defines, and leaves the
	// resulting item in dst. After a delete that is the item removed, and
	// after OpSet it may lack its value, which the caller has.
	Write(c *Change, dst *Item) (Commit, error)

	// Flush removes, at the given time, every item written before it. Zero
	// or a time that has passed means now. It replaces any flush still due.
	Flush(at Time) (Commit, error)

	// Wait blocks until outcomes that rest on c may be revealed. After an
	// error they must not be.
	Wait(c Commit) error

	// Now is the clock by which items expire.
	Now() Time

	// Stats yields the engine's statistics in a group, as name and value. It
	// yields nothing for a group that it does not know.
	Stats(group StatGroup) iter.Seq2[string, string]

	// ResetStats zeroes the statistics that count events.
	ResetStats()

	// Info names the engine in one word.
	Info() string

	// Close makes every write durable and releases the engine.
	Close() error
}

// StatGroup is the argument of the stats command.
type StatGroup string

// The groups that a server asks its engine for. It answers 0 for any standard
// name that the engine leaves out.
const (
	StatsGeneral  StatGroup = ""
	StatsSettings StatGroup = "settings"
	StatsItems    StatGroup = "items" // names without the "items:1:" prefix
	StatsSizes    StatGroup = "sizes" // size and count, in order of size
)

// The groups that only a Member has, under memcachedb's names.
const (
	StatsReplication   StatGroup = "rep"
	StatsSites         StatGroup = "repms"
	StatsLinks         StatGroup = "repmgr"
	StatsGroupSettings StatGroup = "repcfg"
)

// Ordered is an Engine that keeps its keys in byte order. Range commands on
// any other engine fail with ErrNotSupported.
type Ordered interface {
	Engine

	// Snapshot returns a fixed view that holds every write made before the
	// call. The caller must close it.
	Snapshot() (Snapshot, Commit, error)

	// Step runs fn while no other write can happen, then applies what fn
	// wrote, atomically against readers and crashes. If fn fails, nothing is
	// applied. fn must be brief and must not call the engine.
	Step(fn func(Step) error) (Commit, error)

	// Unfinished hands over the jobs that were saved but not ended when the
	// engine was last used, oldest first. Each is handed over once.
	Unfinished() []Job
}

// Span is the keys k with From <= k < To. An empty To is no upper bound.
type Span struct {
	From, To []byte
}

// View reads items in key order.
type View interface {
	// Scan calls visit for each live item in span until visit returns false.
	// The key and the item are valid only during that call and must not be
	// altered. A scan pins resources, so visit must not block.
	Scan(span Span, visit func(key []byte, it *Item) bool) error
}

// HeaderView is a View that can pass over values. Those of a DB and a Member are.
type HeaderView interface {
	View

	// ScanHeaders is Scan, but the item may lack its value, whose length is size.
	ScanHeaders(span Span, visit func(key []byte, it *Item, size int) bool) error
}

// ReverseView is a View that can be read backwards. The snapshots of a DB and a Member are.
type ReverseView interface {
	View

	// ScanBackward is Scan from the span's end. With headers it is ScanHeaders.
	ScanBackward(span Span, headers bool, visit func(key []byte, it *Item, size int) bool) error
}

// Snapshot is a View of one moment. Holding it does not delay anyone.
type Snapshot interface {
	View
	Close() error
}

// Step collects the writes of one atomic step. Its View does not show them.
type Step interface {
	View

	// Put stores it under key, and gives it a new CAS value.
	Put(key []byte, it *Item) error

	// Delete removes the item under key.
	Delete(key []byte) error

	// SaveJob records j together with the step's writes. A job with ID 0 is
	// given an ID.
	SaveJob(j *Job) error

	// EndJob removes the record of a job.
	EndJob(id uint64) error
}

// AmendingStep is a Step that can keep an item's value and CAS value. Those of a DB and a Member are.
type AmendingStep interface {
	Step

	// Amend stores an item that this step has scanned and has not written, with another expiry.
	// It may lack its value, whose length is size.
	Amend(key []byte, it *Item, size int) error
}

// NotingStep is a Step that can say what it has done, for the history of an archive. Those of a DB
// and a Member are.
type NotingStep interface {
	Step

	// Note follows the step's writes. job is the ID of the Job that it is a part of, or 0.
	Note(job, items uint64, text string) error
}

// RepeatableStep is a Step that can stay brief among many expired or deleted items. Those of a
// DB and a Member are.
type RepeatableStep interface {
	Step

	// AllowRepeat says that the step will scan for up to so many live items, and that its function
	// may be run again. A scan that meets too many others then fails. The engine discards the
	// step's writes, finds the live items while other writers go on, and runs the function again.
	AllowRepeat(items int)
}

// Job is the durable record of work that takes several steps. The engine does
// not interpret State.
type Job struct {
	ID    uint64
	State []byte
}
