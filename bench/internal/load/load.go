// Package load drives any memcache server, checks every reply, and measures.
//
// A value is a function of its key, so any client can check any reply without
// knowing what the others have written. It is random text, which hardly
// compresses.
package load

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"time"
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
)

// Spec describes a run.
type Spec struct {
	Address string
	Dialect string // text, meta, binary or udp
	Work    Work

	Conns     int
	InFlight  int // requests that each connection sends before it reads
	Batch     int // keys in a get or an rget
	Keys      int
	ValueSize int     // 0 makes each value a counter
	Zipf      float64 // the exponent, above 1; 0 is uniform

	// Duration is how long the run lasts. Zero goes through the keys once, in order.
	Duration time.Duration

	// Rate, if not zero, is the requests a second of all connections together.
	// Latency then counts from when a request was due, so a stall shows in every
	// request that it delays.
	Rate float64
}

// Result is what a run measured.
type Result struct {
	Items   uint64 // read or written
	Elapsed time.Duration
	Latency Histogram
	CPU     time.Duration // the server's
}

// Throughput is in items a second.
func (r *Result) Throughput() float64 { return float64(r.Items) / r.Elapsed.Seconds() }

// CPUPerItem is the server's CPU time for each item.
func (r *Result) CPUPerItem() time.Duration { return r.CPU / time.Duration(max(r.Items, 1)) }

func (r *Result) String() string {
	return fmt.Sprintf("%.0f items/s, p50 %v, p99 %v, p99.9 %v, server CPU %v/item", r.Throughput(),
		r.Latency.Quantile(0.5), r.Latency.Quantile(0.99), r.Latency.Quantile(0.999), r.CPUPerItem())
}

func (s Spec) check() error {
	switch {
	case s.Conns < 1 || s.InFlight < 1 || s.Batch < 1 || s.Keys < s.Batch || s.Keys > maxKeys || s.ValueSize < 0 || s.ValueSize > 1<<27:
		return errors.New("connections, requests in flight and batch must be at least 1, keys from batch to a billion, and values at most 128 MiB")
	case s.Zipf != 0 && s.Zipf <= 1:
		return errors.New("the Zipf exponent must be above 1")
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
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	data := newData(s.ValueSize)
	workers := make([]*worker, s.Conns)
	for i := range workers {
		w, err := newWorker(s, i, data)
		if err != nil {
			return nil, err
		}
		defer w.close()
		workers[i] = w
	}
	cpuBefore, start := CPU(statsAt), time.Now()
	var group sync.WaitGroup
	failures := make([]error, s.Conns)
	for i, w := range workers {
		group.Go(func() {
			if failures[i] = w.run(ctx, start); failures[i] != nil {
				stop()
			}
		})
	}
	group.Wait()
	r := &Result{Elapsed: time.Since(start)}
	r.CPU = CPU(statsAt) - cpuBefore
	for i, w := range workers {
		if failures[i] != nil {
			return nil, fmt.Errorf("%s: %w", s.Address, failures[i])
		}
		r.Items += w.items
		r.Latency.Merge(&w.latency)
	}
	return r, nil
}

// Fill stores every key once.
func Fill(ctx context.Context, address string, keys, valueSize int) error {
	_, err := Run(ctx, Spec{
		Address: address, Dialect: "text", Work: Set, Keys: keys, ValueSize: valueSize,
		Conns: 4, InFlight: max(1, min(256, 256<<10/max(valueSize, 1))), Batch: 1,
	})
	return err
}
