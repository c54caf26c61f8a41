package load

import (
	"fmt"
	"time"
)

// Counts is what the requests of a run did.
type Counts struct {
	Items         uint64 // read or written; a look-up and the set after its miss are one
	LookUps, Hits uint64 // only in work where items may be absent
	Stored        uint64 // bytes of keys and values that the server accepted
	Refused       uint64 // requests for which the server had no room
}

// Add adds another run's counts.
func (c *Counts) Add(other Counts) {
	c.Items += other.Items
	c.LookUps += other.LookUps
	c.Hits += other.Hits
	c.Stored += other.Stored
	c.Refused += other.Refused
}

// HitRatio is the share of look-ups that found their item.
func (c *Counts) HitRatio() float64 { return float64(c.Hits) / float64(max(c.LookUps, 1)) }

// Result is what a run measured.
type Result struct {
	Counts
	Elapsed time.Duration
	Latency Histogram
	CPU     time.Duration // the server's

	Written      int64 // to disk by the server during the run, if WrittenKnown
	WrittenKnown bool
}

// Throughput is in items a second.
func (r *Result) Throughput() float64 { return float64(r.Items) / r.Elapsed.Seconds() }

// CPUPerItem is the server's CPU time for each item.
func (r *Result) CPUPerItem() time.Duration { return r.CPU / time.Duration(max(r.Items, 1)) }

func (r *Result) String() string {
	text := fmt.Sprintf("%.0f items/s, p50 %v, p99 %v, p99.9 %v, slowest %v, server CPU %v/item", r.Throughput(),
		r.Latency.Quantile(0.5), r.Latency.Quantile(0.99), r.Latency.Quantile(0.999), r.Latency.Max().Round(time.Microsecond), r.CPUPerItem())
	if r.LookUps > 0 {
		text += fmt.Sprintf(", %.0f look-ups/s, hit ratio %.3f", float64(r.LookUps)/r.Elapsed.Seconds(), r.HitRatio())
	}
	if r.Stored > 0 && r.WrittenKnown {
		text += fmt.Sprintf(", %.2f bytes written per byte stored", float64(r.Written)/float64(r.Stored))
	}
	if r.Refused > 0 {
		text += fmt.Sprintf(", %d requests refused", r.Refused)
	}
	return text
}
