package load

import (
	"fmt"
	"math/bits"
	"time"
)

// Counts is what the requests of a run did.
type Counts struct {
	Items         uint64 // read or written; a look-up and the set after its miss are one
	LookUps, Hits uint64 // only in work where items may be absent
	Stored        uint64 // bytes of keys and values that the server accepted
	Refused       uint64 // requests for which the server had no room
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

// Merge adds another result's counts and latencies.
func (r *Result) Merge(other *Result) {
	r.Items += other.Items
	r.LookUps += other.LookUps
	r.Hits += other.Hits
	r.Stored += other.Stored
	r.Refused += other.Refused
	for i, n := range other.Latency.counts {
		r.Latency.counts[i] += n
	}
	r.Latency.total += other.Latency.total
	r.Latency.longest = max(r.Latency.longest, other.Latency.longest)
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

const subBuckets = 32

// Histogram counts durations to within 3%.
type Histogram struct {
	counts  [28 * subBuckets]uint32 // by microseconds, up to an hour
	total   uint64
	longest time.Duration
}

// Add counts one duration.
func (h *Histogram) Add(d time.Duration) {
	micros := uint(min(max(d, 0), time.Hour).Microseconds())
	shift := max(0, bits.Len(micros)-bits.Len(subBuckets))
	h.counts[shift*subBuckets+int(micros>>shift)]++
	h.total++
	h.longest = max(h.longest, d)
}

// Max returns the longest duration exactly.
func (h *Histogram) Max() time.Duration { return h.longest }

// Quantile returns the duration that the given share of those counted are within.
func (h *Histogram) Quantile(q float64) time.Duration {
	left := q * float64(h.total)
	for i, n := range h.counts {
		left -= float64(n)
		if left <= 0 && n > 0 {
			shift := max(0, i/subBuckets-1)
			return time.Duration((i-shift*subBuckets+1)<<shift-1) * time.Microsecond
		}
	}
	return 0
}
