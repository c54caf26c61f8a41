package rangeops

import (
	"bytes"
	"math/bits"
	"slices"
	"strconv"

	"github.com/cairn-kv/cairn/store"
)

// Drain moves the counts under one prefix to the same keys under another. Each counter becomes 0, and
// in the same step its value is added to the counter whose key has Into in place of Prefix. If there is
// none, it is made with the source's flags and no expiry.
//
// A counter at 0 is passed over. An item is skipped, and left as it is, if it is no counter, or if its
// destination would have too long a key, is no counter, or would reach 2^64.
type Drain struct {
	Prefix, Into []byte
}

type invalid string

func (e invalid) Error() string      { return string(e) }
func (invalid) Is(target error) bool { return target == store.ErrInvalid }

// ErrOverlap refuses a Drain that could meet its own output. It is also store.ErrInvalid.
const ErrOverlap = invalid("the prefixes overlap: neither may begin with the other")

func (d *Drain) check() error {
	switch {
	case !store.ValidKey(d.Prefix) || !store.ValidKey(d.Into):
		return store.ErrInvalid
	case bytes.HasPrefix(d.Prefix, d.Into) || bytes.HasPrefix(d.Into, d.Prefix):
		return ErrOverlap
	}
	return nil
}

func (d *Drain) destination(key []byte) []byte { return slices.Concat(d.Into, key[len(d.Prefix):]) }
func (d *Drain) source(key []byte) []byte      { return slices.Concat(d.Prefix, key[len(d.Into):]) }

// lookUp returns a copy of the key's live item, or nil.
func lookUp(view store.View, key []byte) (found *store.Item, err error) {
	err = view.Scan(store.Span{From: key, To: successor(key)}, func(_ []byte, it *store.Item) bool {
		found = new(store.Item)
		found.CopyFrom(it)
		return false
	})
	return found, err
}

// deposit returns what the destination of a counter at n becomes, or nil if the counter must be
// skipped. old is the item there, or nil.
func deposit(key []byte, old *store.Item, n uint64, flags uint32) *store.Item {
	next := &store.Item{Flags: flags}
	if old != nil {
		had, ok := old.Number()
		sum, carry := bits.Add64(had, n, 0)
		if !ok || carry != 0 {
			return nil
		}
		n, next.Flags, next.Expiry = sum, old.Flags, old.Expiry
	}
	if !store.ValidKey(key) {
		return nil
	}
	next.Value = strconv.AppendUint(nil, n, 10)
	return next
}

func zeroed(it *store.Item) *store.Item {
	return &store.Item{Value: []byte("0"), Flags: it.Flags, Expiry: it.Expiry}
}

// noteCounter is changeItem for a drain. The destinations are looked up after the scan, since an
// engine need not allow one scan within another.
func (s *stepper) noteCounter(key []byte, it *store.Item) {
	if n, ok := it.Number(); !ok {
		s.result.Skipped++
	} else if n != 0 {
		s.counters = append(s.counters, counter{bytes.Clone(key), n, store.Item{Flags: it.Flags, Expiry: it.Expiry}, s.result.Skipped})
	}
}

type counter struct {
	key    []byte
	n      uint64
	header store.Item

	skippedBefore uint64 // by the step's scan
}

// moveCounters charges the destinations to the step too, and ends it early if they are large.
func (s *stepper) moveCounters(tx store.Step) error {
	skippedByScan := s.result.Skipped
	for i, c := range s.counters {
		if i > 0 && s.bytes > stepBytes {
			s.more, s.span.From = true, c.key
			s.result.Skipped -= skippedByScan - c.skippedBefore // the next step meets those again
			return nil
		}
		key := s.drain.destination(c.key)
		old, err := lookUp(tx, key)
		if err != nil {
			return err
		}
		if old != nil {
			s.bytes += len(old.Value)
		}
		next := deposit(key, old, c.n, c.header.Flags)
		if next == nil {
			s.result.Skipped++
			continue
		}
		if err := tx.Put(key, next); err != nil {
			return err
		}
		if err := tx.Put(c.key, zeroed(&c.header)); err != nil {
			return err
		}
		s.result.Changed++
	}
	return nil
}
