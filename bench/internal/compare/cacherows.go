package compare

import "github.com/cairn-kv/cairn/bench/internal/load"

// The least sizes in MiB that both Cairn and extstore work with.
const (
	leastDisk   = 32
	leastMemory = 32
)

// cacheRow is work on a cache that is too small for all of its keys.
type cacheRow struct {
	name         string
	spec         load.Spec
	memory, disk int  // -m and the cap, in MiB
	unsynced     bool // Cairn also runs with -N

	// A trial is scaled below the least cap. It only shows that the row runs, so its
	// fill and its warming are cut short.
	trial bool
}

// capacity is how many items the cap would hold with no overhead or compression.
func (r cacheRow) capacity() int { return r.disk << 20 / r.spec.ItemSize() }

// scaled keeps the keys in proportion to the cap, even where that can shrink no further.
func (r cacheRow) scaled(scale float64) cacheRow {
	disk := max(leastDisk, int(float64(r.disk)*scale))
	r.trial = float64(r.disk)*scale < leastDisk
	r.spec.Keys = r.spec.Keys * disk / r.disk
	r.memory, r.disk = max(leastMemory, int(float64(r.memory)*scale)), disk
	return r
}

func lookAside(keys, size int, exponent float64, change ...func(*load.Spec)) load.Spec {
	return spec(load.LookAside, 1, append(change, data(keys, size), zipf(exponent))...)
}

// cluster takes the figures of a cluster in Twitter's published cache statistics
// (twitter/cache-trace, stat/2020Mar.md). Items live a tenth as long, to fit a short run.
func cluster(keys, keySize, size int, exponent float64, expiry int, mix load.Mix) load.Spec {
	s := spec(load.Commands, 1, data(keys, size), zipf(exponent))
	s.KeySize, s.Expiry, s.Mix = keySize, expiry/10, mix
	return s
}

// cacheRows have values that do not compress, since extstore would gain nothing from
// those that do. The rows of small items have small caps, so that they fill in minutes.
func cacheRows() []cacheRow {
	return []cacheRow{
		{name: "cache of 4,000 B", spec: lookAside(2_000_000, 4000, 0.8), memory: 256, disk: 1 << 10, unsynced: true},
		{name: "cache of 4,000 B, tenfold", spec: lookAside(20_000_000, 4000, 0.8), memory: 256, disk: 10 << 10},
		{name: "cache of 20,000 B", spec: lookAside(400_000, 20_000, 0.43), memory: 256, disk: 2 << 10, unsynced: true},
		{name: "cache of 273 B", spec: lookAside(8_000_000, 273, 0.8), memory: 64, disk: 256},
		{name: "cache of mixed sizes", spec: lookAside(250_000, 0, 0.8, func(s *load.Spec) { s.MixedSizes = true }), memory: 256, disk: 1 << 10},

		{name: "cluster 52", spec: cluster(4_000_000, 20, 273, 1.21, 86_400, load.Mix{Get: 91, Add: 4, CAS: 2}), memory: 64, disk: 256},
		{name: "cluster 12", spec: cluster(4_000_000, 44, 1030, 0.30, 300, load.Mix{Get: 20, Set: 80}), memory: 256, disk: 1 << 10},
		{name: "cluster 23", spec: cluster(4_000_000, 35, 224, 0.27, 120, load.Mix{Get: 36, Set: 31, Increment: 30}), memory: 64, disk: 256},
		{name: "cluster 37", spec: cluster(400_000, 72, 20_134, 0.43, 20, load.Mix{Get: 63, Set: 37}), memory: 256, disk: 2 << 10},
	}
}
