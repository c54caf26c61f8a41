package store

import (
	"errors"
	"math/bits"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

const (
	// A store within these limits is counted in about 10 ms, so Stats counts
	// it on the spot.
	quickItems = 100_000
	quickBytes = 32 << 20

	// quickPatience is how long Stats waits for such a count. Tombstones or a
	// slow disk can make even a small store slow to scan.
	quickPatience = 250 * time.Millisecond

	sizeBucket = 32
)

// census is a count of the live items.
type census struct {
	items, bytes uint64
	sizes        map[int]uint64 // by size, rounded up to sizeBucket
	oldest       Time           // the earliest Written, or 0
	nextExpiry   Time           // the earliest expiry, or Never

	began   Time   // when the count began
	commit  Commit // the newest write at that time
	partial bool   // the count stopped early, so its figures are lower bounds

	// expiring[i] counts the items that expire within 2^i ms of the beginning.
	expiring [64]uint64

	written, deletes, flushes uint64 // the DB's counts at the beginning
}

func (db *DB) newCensus(now Time, seen Commit) *census {
	return &census{began: now, commit: seen, written: db.log.written.Load(), deletes: db.events.deletes.Load(), flushes: db.events.flushes.Load()}
}

func (c *census) expiredBy(now Time) (n uint64) {
	for i := 0; i < len(c.expiring)-1 && c.began+1<<i <= now; i++ {
		n += c.expiring[i]
	}
	return n
}

func (c *census) add(key []byte, it *Item) {
	if it.Expiry != Never {
		c.expiring[bits.Len64(uint64(max(0, it.Expiry-c.began)))]++
		if c.nextExpiry == Never || it.Expiry < c.nextExpiry {
			c.nextExpiry = it.Expiry
		}
	}
	if it.Held {
		return
	}
	size := len(key) + len(it.Value)
	c.items++
	c.bytes += uint64(size)
	if c.sizes == nil {
		c.sizes = map[int]uint64{}
	}
	c.sizes[(size+sizeBucket-1)/sizeBucket*sizeBucket]++
	if c.oldest == 0 || it.Written < c.oldest {
		c.oldest = it.Written
	}
}

func (c *census) small() bool { return c.items <= quickItems && c.bytes <= quickBytes }

// holds reports whether nothing has been written or has expired since the count.
func (c *census) holds(newest Commit, now Time) bool {
	return !c.partial && c.commit == newest && (c.nextExpiry == Never || now < c.nextExpiry)
}

// counts keeps the latest census. Writes pay nothing towards it: a set does
// not even know whether it replaced an item.
type counts struct {
	mu     sync.Mutex
	latest *census // never altered; nil before the first count

	swept  atomic.Pointer[census] // of the latest whole sweep
	missed atomic.Bool            // a sweep has had to leave an item that it would have removed

	turn chan struct{} // holds a token during a quick count
}

func (k *counts) get() *census {
	k.mu.Lock()
	defer k.mu.Unlock()
	return k.latest
}

// offer keeps c unless a more recent whole count is known.
func (k *counts) offer(c *census) {
	k.mu.Lock()
	defer k.mu.Unlock()
	if old := k.latest; old == nil || c.commit > old.commit || !c.partial && (old.partial || c.commit == old.commit) {
		k.latest = c
	}
}

// restart records that the store was emptied.
func (k *counts) restart(now Time, c Commit) { k.offer(&census{began: now, commit: c}) }

// census returns the best count that can be had quickly, and whether it
// describes the store as it was at some moment during the call.
func (db *DB) census() (c *census, exact bool) {
	now, err := db.begin()
	newest := db.log.newest()
	c = db.counts.get()
	if err == nil && (c == nil || c.small() && !c.holds(newest, now)) {
		db.awaitQuickCount()
		c = db.counts.get()
	}
	if c == nil {
		return &census{began: now, partial: true}, false
	}
	return c, c.holds(max(newest, c.commit), now)
}

func (db *DB) awaitQuickCount() {
	patience := time.NewTimer(quickPatience)
	defer patience.Stop()
	select {
	case db.counts.turn <- struct{}{}:
	case <-patience.C:
		return
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		defer func() { <-db.counts.turn }()
		if err := db.quickCount(); err != nil && !errors.Is(err, ErrClosed) {
			db.options.Logger.Error("cannot count the items", "error", err)
		}
	}()
	select {
	case <-done:
	case <-patience.C:
	}
}

func (db *DB) quickCount() error {
	return db.reading(func(pdb *pebble.DB) (err error) {
		c := &census{began: db.Now()}
		if c.commit, err = db.log.applyAll(); err != nil {
			return err
		}
		err = scanLive(pdb, Span{}, c.began, func(key []byte, it *Item) bool {
			c.add(key, it)
			c.partial = !c.small()
			return !c.partial
		})
		if err == nil {
			db.counts.offer(c)
		}
		return err
	})
}
