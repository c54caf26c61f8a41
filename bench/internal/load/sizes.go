package load

import "math"

// sizeClasses is how many different sizes a mix has.
const sizeClasses = 1 << 12

// mixedSizes returns equally likely sizes in rising order. Like those of CacheLib's
// kvcache_l2_reg, they have a median of 4 KB, a mean of 33 KB and a 99th percentile
// of 500 KB. The other quantiles are chosen to give that mean, and to stay below
// the servers' default limit of 1 MiB.
func mixedSizes() []int {
	quantiles := []struct{ share, size float64 }{{0, 64}, {0.1, 300}, {0.5, 4000}, {0.9, 52_000}, {0.99, 500_000}, {1, 1_000_000}}
	sizes := make([]int, sizeClasses)
	for i := range sizes {
		share := (float64(i) + 0.5) / sizeClasses
		if share > quantiles[1].share {
			quantiles = quantiles[1:]
		}
		from, to := quantiles[0], quantiles[1]
		sizes[i] = int(from.size * math.Pow(to.size/from.size, (share-from.share)/(to.share-from.share)))
	}
	return sizes
}

// sizeClass is fixed for each key, and differs between neighbours.
func sizeClass(key int) int { return int(uint32(key) * 2654435761 / (1 << 32 / sizeClasses)) }

// ItemSize is the mean number of bytes in a key and its value.
func (s Spec) ItemSize() int {
	size := s.ValueSize
	if s.MixedSizes {
		sum := 0
		for _, n := range mixedSizes() {
			sum += n
		}
		size = sum / sizeClasses
	}
	return max(s.KeySize, minKeySize) + size
}
