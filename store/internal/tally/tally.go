// Package tally counts the live items.
//
// Writes pay nothing towards a count: a set does not even know whether it replaced
// an item. Counts come from scans instead. A small store is counted when someone asks,
// and a large one by the crawler's sweeps. A [Count] names the commit and the time that
// it describes, so it is known to be exact until the next write or expiry.
//
// Times are Unix milliseconds.
package tally

import (
	"math/bits"
	"sync"
	"time"

	"github.com/cairn-kv/cairn/store/internal/record"
)

const (
	// A store within these limits is counted in about 10 ms.
	quickItems = 100_000
	quickBytes = 32 << 20

	// quickTimeout is how long Current waits for such a count. Tombstones or a
	// slow disk can make even a small store slow to scan.
	quickTimeout = 250 * time.Millisecond

	sizeBucket = 32
)

// Count is a count of the live items.
type Count struct {
	Began   int64  // when the count began
	Commit  uint64 // the newest write at that time
	Partial bool   // the count stopped early, so its figures are lower bounds

	Items, Bytes uint64
	Sizes        map[int]uint64 // by size, rounded up to sizeBucket
	Oldest       int64          // the earliest time written, or 0

	nextExpiry int64 // the earliest, or 0

	// expiring[i] counts the items that expire within 2^i ms of the beginning.
	expiring [64]uint64
}

// Add counts an item that has not expired.
func (c *Count) Add(key []byte, it *record.Item) {
	if it.Expiry != 0 {
		c.expiring[bits.Len64(uint64(max(0, it.Expiry-c.Began)))]++
		if c.nextExpiry == 0 || it.Expiry < c.nextExpiry {
			c.nextExpiry = it.Expiry
		}
	}
	if it.Held {
		return
	}
	size := len(key) + it.Size()
	c.Items++
	c.Bytes += uint64(size)
	if c.Sizes == nil {
		c.Sizes = map[int]uint64{}
	}
	c.Sizes[(size+sizeBucket-1)/sizeBucket*sizeBucket]++
	if c.Oldest == 0 || it.Written != 0 && it.Written < c.Oldest {
		c.Oldest = it.Written
	}
}

// ExpiredBy is a lower bound on the counted items that have expired.
func (c *Count) ExpiredBy(now int64) (n uint64) {
	for i := 0; i < len(c.expiring)-1 && c.Began+1<<i <= now; i++ {
		n += c.expiring[i]
	}
	return n
}

// Small reports whether so many items can be counted while a client waits.
func (c *Count) Small() bool { return c.Items <= quickItems && c.Bytes <= quickBytes }

// Holds reports whether nothing has been written or has expired since the count.
func (c *Count) Holds(newest uint64, now int64) bool {
	return !c.Partial && c.Commit == newest && (c.nextExpiry == 0 || now < c.nextExpiry)
}

// Keeper keeps the latest Count.
type Keeper struct {
	recount func() *Count
	turn    chan struct{} // holds a token during a recount

	mu     sync.Mutex
	latest *Count // never altered; nil before the first count
}

// NewKeeper returns a Keeper. recount counts the items for as long as the Count is
// Small, and returns nil if it fails.
func NewKeeper(recount func() *Count) *Keeper {
	return &Keeper{recount: recount, turn: make(chan struct{}, 1)}
}

func (k *Keeper) get() *Count {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.latest
}

// Offer keeps c unless a more recent whole count is known.
func (k *Keeper) Offer(c *Count) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if old := k.latest; old == nil || c.Commit > old.Commit || !c.Partial && (old.Partial || c.Commit == old.Commit) {
		k.latest = c
	}
}

// Current returns the best count that can be had quickly, and whether it describes
// the store as it was at some moment during the call.
func (k *Keeper) Current(newest uint64, now int64) (c *Count, exact bool) {
	c = k.get()
	if c == nil || c.Small() && !c.Holds(newest, now) {
		k.awaitRecount()
		c = k.get()
	}
	if c == nil {
		return &Count{Began: now, Partial: true}, false
	}
	return c, c.Holds(max(newest, c.Commit), now)
}

func (k *Keeper) awaitRecount() {
	timeout := time.NewTimer(quickTimeout)
	defer timeout.Stop()
	select {
	case k.turn <- struct{}{}:
	case <-timeout.C:
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() { <-k.turn }()
		if c := k.recount(); c != nil {
			k.Offer(c)
		}
	}()
	select {
	case <-done:
	case <-timeout.C:
	}
}
