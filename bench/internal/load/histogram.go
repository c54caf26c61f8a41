package load

import (
	"math/bits"
	"time"
)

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

// Merge adds another histogram's counts.
func (h *Histogram) Merge(other *Histogram) {
	for i, n := range other.counts {
		h.counts[i] += n
	}
	h.total += other.total
	h.longest = max(h.longest, other.longest)
}

// Max returns the longest duration exactly.
func (h *Histogram) Max() time.Duration { return h.longest }

// Quantile returns the duration that the given share of those counted are within.
func (h *Histogram) Quantile(q float64) time.Duration {
	left := q * float64(h.total)
	for i, n := range h.counts {
		if left -= float64(n); left <= 0 && n > 0 {
			shift := max(0, i/subBuckets-1)
			return time.Duration((i-shift*subBuckets+1)<<shift-1) * time.Microsecond
		}
	}
	return 0
}
