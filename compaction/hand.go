package compaction

import (
	"bytes"
	"cmp"
	"context"
	"math"
	"slices"
	"time"

	"github.com/cairn-kv/cairn/store"
)

const (
	// The hand evicts what is among the oldest oldPercent of the small items. Those gather
	// ahead of it, so it takes about twice that from each slice that it rewrites.
	oldPercent = 20

	// Its slices are larger than those of a pass, since less of each is written again.
	handSlicesPerCap = 7

	// Small items are left alone while they take less than 1/smallShare of the disk.
	smallShare = 32

	// sampleLife is how long a sample serves while the hand stands still.
	sampleLife = time.Second
)

// anyAge is the cutoff when too few small items are unread to tell.
const anyAge = math.MaxUint64

// hand goes round the keys, and evicts the small items that are old and unread.
type hand struct {
	next []byte // the key at which it stands

	// uncompacted is a slice whose room has not come back. Nothing more is evicted until it has.
	uncompacted *store.Piece

	sampledAt time.Time
	age       uint64   // the cutoff from that sample
	old       [][]byte // its keys up to the cutoff, in order
}

// cutoff returns the CAS value up to which small items should go, or 0 if none should.
func (h *hand) cutoff(db *store.DB) (uint64, error) {
	if time.Since(h.sampledAt) < sampleLife {
		return h.age, nil
	}
	h.sampledAt, h.age, h.old = time.Now(), 0, h.old[:0]
	u := db.Usage()
	least := (u.Tables + u.Logs) / smallShare
	if u.Tables < least {
		return 0, nil
	}
	type sample struct {
		key    []byte
		cas    uint64
		weight int64
	}
	var unread []sample
	var small int64
	err := db.Sample(func(key []byte, c store.Candidate, weight int64) {
		if c.InLog {
			return
		}
		small += weight
		if !c.ReadLately() {
			unread = append(unread, sample{key, c.CAS, weight})
		}
	})
	if err != nil || small < least {
		return 0, err
	}
	slices.SortFunc(unread, func(a, b sample) int { return cmp.Compare(a.cas, b.cas) })
	h.age = anyAge
	wanted := small / 100 * oldPercent
	for _, s := range unread {
		h.old = append(h.old, s.key)
		wanted -= s.weight
		if wanted <= 0 {
			h.age = s.cas
			break
		}
	}
	slices.SortFunc(h.old, bytes.Compare)
	return h.age, nil
}

// advance evicts from the next slice of keys, and compacts it.
func (h *hand) advance(ctx context.Context, db *store.DB, cutoff uint64) error {
	h.sampledAt = time.Time{}
	if h.uncompacted != nil {
		return h.compact(ctx, db)
	}
	var evicted int64
	sweep := db.SweepFrom(h.next)
	sweep.Evict = func(c store.Candidate) bool {
		if c.InLog || c.CAS > cutoff || c.Spare() {
			return false
		}
		evicted += int64(c.Size)
		return true
	}
	slice := store.Piece{Span: store.Span{From: h.next}, More: true}
	for limit := sliceLimit(db, handSlicesPerCap); slice.More && slice.Live+evicted < limit && ctx.Err() == nil; {
		piece, err := sweep.Next()
		if err != nil {
			h.skip(slice.Span.To)
			return err
		}
		extend(&slice, piece)
	}
	// Where keys are written in order, the old items lie together, and perhaps far ahead.
	h.next = slice.Span.To
	if evicted*20 < slice.Live && cutoff == h.age && cutoff != anyAge {
		h.skip(h.next)
	}
	h.uncompacted = &slice
	return h.compact(ctx, db)
}

func (h *hand) compact(ctx context.Context, db *store.DB) error {
	p := pass{db: db, deadPercent: 2, flushed: true}
	err := db.AwaitSnapshots(ctx)
	if err == nil {
		err = p.compact(ctx, *h.uncompacted)
	}
	if err == nil {
		h.uncompacted = nil
	}
	return cmp.Or(err, p.damage) // so that the evictor pauses, and does not empty the cache in vain
}

// skip moves the hand to the next key after from that is known to be old.
func (h *hand) skip(from []byte) {
	if len(h.old) > 0 {
		i, _ := slices.BinarySearchFunc(h.old, append(slices.Clone(from), 0), bytes.Compare)
		h.next = h.old[i%len(h.old)]
	}
}
