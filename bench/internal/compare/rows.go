package compare

import (
	"strings"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// A peer's name says what it can do. It is a kind, and may go on with a dash and
// a version. One that ends in noSync does not wait for its disk.
const (
	cairn      = "Cairn"
	baseline   = "Baseline" // a second build of Cairn
	extstore   = "extstore"
	memcached  = "memcached"
	memcachedb = "memcachedb"
	noSync     = "-N"
)

// row is one kind of work.
type row struct {
	name    string
	spec    load.Spec
	against string // the kind of peer that the chart shows

	unsynced bool   // it is for the servers with -N
	only     string // the one kind of peer that can do it, if not all can
}

func (r row) includes(name string) bool {
	kind := kindOf(name)
	if kind == baseline {
		kind = cairn
	}
	if kind != cairn && r.only != "" && kind != r.only {
		return false
	}
	return r.unsynced == strings.HasSuffix(name, noSync) || kind != cairn && kind != memcachedb
}

func spec(work load.Work, inFlight int, change ...func(*load.Spec)) load.Spec {
	s := load.Spec{Dialect: "text", Work: work, Conns: 50, InFlight: inFlight, Batch: 1, Keys: 100_000, ValueSize: 100}
	for _, f := range change {
		f(&s)
	}
	return s
}

// smallItems describes what a fill of 100-byte values stores.
func smallItems(keys int) load.Spec { return load.Spec{Keys: keys, ValueSize: 100} }

func jsonValues(s *load.Spec)           { s.JSON = true }
func zipf(x float64) func(*load.Spec)   { return func(s *load.Spec) { s.Zipf = x } }
func conns(n int) func(*load.Spec)      { return func(s *load.Spec) { s.Conns = n } }
func hundredKeys(s *load.Spec)          { s.Batch = 100 }
func dialect(d string) func(*load.Spec) { return func(s *load.Spec) { s.Dialect = d } }
func data(keys, size int) func(*load.Spec) {
	return func(s *load.Spec) { s.Keys, s.ValueSize = keys, size }
}

func rows() []row {
	return []row{
		{name: "get", spec: spec(load.Get, 1), against: memcached},
		{name: "get at 20,000 a second", spec: spec(load.Get, 1, func(s *load.Spec) { s.Rate = 20_000 })},
		{name: "get, 16 in flight", spec: spec(load.Get, 16), against: memcached},
		{name: "get of 100 keys", spec: spec(load.Get, 1, hundredKeys), against: memcached},
		{name: "set", spec: spec(load.Set, 1), against: memcachedb},
		{name: "set, 16 in flight", spec: spec(load.Set, 16), against: memcachedb},
		{name: "set, one connection", spec: spec(load.Set, 1, conns(1)), against: memcachedb},
		{name: "90% get, 10% set", spec: spec(load.Mixed, 1), against: memcachedb},
		{name: "set with -N", spec: spec(load.Set, 1), against: memcachedb, unsynced: true, only: memcachedb},
		{name: "set with -N, 16 in flight", spec: spec(load.Set, 16), against: memcachedb, unsynced: true, only: memcachedb},
		{name: "rget of 100, 8 connections", spec: spec(load.RangeGet, 1, conns(8), hundredKeys), against: memcachedb, only: memcachedb},

		{name: "get, 1,000 connections", spec: spec(load.Get, 1, conns(1000)), only: memcached},
		{name: "set, 1,000 connections", spec: spec(load.Set, 1, conns(1000)), only: memcached},
		{name: "get over UDP", spec: spec(load.Get, 1, dialect("udp")), only: memcached},
		{name: "binary get, 16 in flight", spec: spec(load.Get, 16, dialect("binary")), only: memcached},
		{name: "meta get, 16 in flight", spec: spec(load.Get, 16, dialect("meta")), only: memcached},
		{name: "get of 10 KiB", spec: spec(load.Get, 1, data(5000, 10<<10))},
		{name: "set of 10 KiB", spec: spec(load.Set, 1, data(5000, 10<<10)), only: memcachedb},
		{name: "get of 500 KiB", spec: spec(load.Get, 1, data(100, 500<<10))},
		{name: "set of 500 KiB", spec: spec(load.Set, 1, data(100, 500<<10)), only: memcachedb},

		// -N changes nothing about reads, and without it memcachedb takes a quarter of an hour to fill.
		{name: "get, 16 in flight, 5M keys", spec: spec(load.Get, 16, data(5_000_000, 100), jsonValues), against: memcachedb, unsynced: true, only: memcachedb},
		{name: "get, 16 in flight, absent among 5M keys", spec: spec(load.Miss, 16, data(5_000_000, 100), jsonValues), unsynced: true, only: memcachedb},
		{name: "get, 16 in flight, 5M keys, Zipf", spec: spec(load.Get, 16, data(5_000_000, 100), jsonValues, zipf(1.01)), unsynced: true, only: memcachedb},
	}
}

// kindOf returns a server's name without any version.
func kindOf(name string) string {
	kind, _, _ := strings.Cut(name, "-")
	return kind
}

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
