// Package load drives any memcache server, checks every reply, and measures.
//
// A value is a function of its key, so any client can check any reply without
// knowing what the others have written. It is random text, which hardly
// compresses, or a stretch of JSON.
package load

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"
)

// Work is the kind of requests that a run makes.
type Work string

// The kinds of work.
const (
	Get       Work = "get"
	Miss      Work = "miss" // gets of absent keys that lie between the others
	Set       Work = "set"
	Mixed     Work = "mixed" // 90% get, 10% set
	RangeGet  Work = "rget"  // in memcachedb's form, which Cairn has too
	Increment Work = "incr"
	Delete    Work = "delete"

	// In these two, any item may be absent and any request refused for lack of room.
	LookAside Work = "look-aside" // a get, and a set if it misses
	Commands  Work = "commands"   // a Mix, in which a miss is not filled
)

// OnCache reports whether the work allows for absent items, and so needs no fill.
func (w Work) OnCache() bool { return w == LookAside || w == Commands }

// Spec describes a run.
type Spec struct {
	Address string
	Dialect string // text, meta, binary or udp
	Work    Work
	Mix     Mix // for Commands

	Conns    int
	InFlight int // requests that each connection sends before it reads
	Batch    int // keys in a get or an rget
	Keys     int
	Zipf     float64 // the exponent of the keys' popularity; 0 is uniform

	KeySize    int  // 0 is the shortest, 13 bytes
	ValueSize  int  // 0 makes each value a counter
	MixedSizes bool // in place of ValueSize, each key has its own, from 64 B to 1 MB
	JSON       bool // values compress as JSON does
	Expiry     int  // seconds that a stored item lives; 0 is for ever

	// The run ends after Duration, or once it has drawn Draws keys, if that is sooner.
	// With neither it goes through the keys once, in order unless Shuffled.
	Duration time.Duration
	Draws    int
	Shuffled bool

	// Rate, if not zero, is the requests a second of all connections together.
	// Latency then counts from when a request was due, so a stall shows in every
	// request that it delays.
	Rate float64

	from, count int // the part of the keys to go through, if not all
	mayRefuse   bool
}

// maxExpiry is the longest time that the protocol does not take for a date.
const maxExpiry = 30 * 24 * 60 * 60

func (s Spec) check() error {
	switch {
	case s.Conns < 1 || s.InFlight < 1 || s.Batch < 1 || s.Keys < s.Batch || s.Keys > MaxKeys || s.ValueSize < 0 || s.ValueSize > 1<<27:
		return errors.New("connections, requests in flight and batch must be at least 1, keys from batch to a billion, and values at most 128 MiB")
	case !(s.Zipf >= 0 && s.Zipf <= 10):
		return errors.New("the Zipf exponent must be from 0 to 10")
	case s.KeySize != 0 && (s.KeySize < minKeySize || s.KeySize > maxKeySize):
		return fmt.Errorf("keys must be from %d to %d bytes", minKeySize, maxKeySize)
	case s.Duration < 0 || s.Draws < 0 || s.Expiry < 0 || s.Expiry > maxExpiry:
		return errors.New("the time and the draws must not be negative, and the expiry must be from 0 to 30 days")
	case s.Expiry != 0 && s.Dialect != "text":
		return errors.New("only the text dialect is driven with an expiry")
	case s.Work.OnCache() && (s.Dialect != "text" || s.InFlight > 1 || s.Batch > 1 || s.Rate != 0):
		return fmt.Errorf("%s work takes the text dialect, one key and one request in flight, and no fixed rate", s.Work)
	case (s.Work == Commands) != (s.Mix.total() > 0):
		return errors.New("commands work needs a mix, and no other work takes one")
	case s.Dialect == "udp" && s.InFlight > 1:
		return errors.New("UDP takes one request in flight")
	}
	return nil
}

// Run makes the requests, until the spec or ctx says to stop. The first wrong
// reply ends it with an error.
func Run(ctx context.Context, s Spec) (*Result, error) { return run(ctx, s, s.Address) }

// run asks for the server's CPU time at a TCP address.
func run(ctx context.Context, s Spec, statsAt string) (*Result, error) {
	if err := s.check(); err != nil {
		return nil, err
	}
	data := newData(s)
	workers := make([]*worker, s.Conns)
	for i := range workers {
		w, err := newWorker(s, i, data)
		if err != nil {
			return nil, err
		}
		defer w.close()
		workers[i] = w
	}
	writtenBefore, knownBefore := Written(statsAt)
	cpuBefore := CPU(statsAt)
	start := time.Now()
	group, ctx := errgroup.WithContext(ctx)
	for _, w := range workers {
		group.Go(func() error { return w.run(ctx, start) })
	}
	if err := group.Wait(); err != nil {
		return nil, fmt.Errorf("%s: %w", s.Address, err)
	}
	r := &Result{Elapsed: time.Since(start)}
	r.CPU = CPU(statsAt) - cpuBefore
	if written, known := Written(statsAt); known && knownBefore {
		r.Written, r.WrittenKnown = written-writtenBefore, true
	}
	for _, w := range workers {
		r.Merge(&w.result)
	}
	return r, nil
}

// Fill stores each of a spec's keys once, in random order. A fill in key order would
// leave a sorted store tidier than any application does.
func Fill(ctx context.Context, address string, s Spec) error {
	_, err := Run(ctx, filling(address, s))
	return err
}

// FillCache stores n keys, from a position in Fill's order that wraps at the end.
// The server may refuse some for lack of room.
func FillCache(ctx context.Context, address string, s Spec, from, n int) error {
	s = filling(address, s)
	s.from, s.count, s.mayRefuse = from, n, true
	_, err := Run(ctx, s)
	return err
}

func filling(address string, s Spec) Spec {
	return Spec{
		Address: address, Dialect: "text", Work: Set, Shuffled: true, Conns: 4, InFlight: max(1, min(256, 256<<10/s.ItemSize())), Batch: 1,
		Keys: s.Keys, KeySize: s.KeySize, ValueSize: s.ValueSize, MixedSizes: s.MixedSizes, JSON: s.JSON, Expiry: s.Expiry,
	}
}
