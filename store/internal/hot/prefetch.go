package hot

// Probe is a lookup that is about to be made.
type Probe struct {
	Cache *Cache
	Hash  uint32

	slots int
	found pointer
}

// warmed is how much of an entry Prefetch brings in, in lines of the processor's cache.
const (
	cacheLine = 64
	warmed    = 3 * cacheLine
)

// Prefetch brings what the probes will read into the processor's cache. A hit
// waits for main memory twice, for its slot and then for its entry. Here those
// reads do not depend on each other, so the processor makes them side by side.
//
// It may run while others change the caches, but not beside Close. What it reads
// may then be torn or outdated, so it is used only as an address, within bounds.
// The result means nothing: it keeps the compiler from dropping the reads.
//
//go:noinline
func Prefetch(probes []Probe) (sum byte) {
	for i := range probes {
		p := &probes[i]
		p.slots = int(p.Cache.index.shared.Load())
		p.found = p.Cache.index.get(home(p.Hash, p.slots))
	}
	for i := range probes {
		p := &probes[i]
		for slot := home(p.Hash, p.slots) + 1; p.found != 0 && p.found.hash() != p.Hash && slot < p.slots; slot++ {
			p.found = p.Cache.index.get(slot)
		}
	}
	for i := range probes {
		ring, at := probes[i].Cache.ring, probes[i].found.offset()
		if at >= 0 && at+warmed <= len(ring) {
			sum += ring[at] + ring[at+cacheLine] + ring[at+2*cacheLine]
		}
	}
	return sum
}
