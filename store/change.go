package store

import (
	"bytes"
	"math"
	"slices"
	"strconv"
)

// Op is the kind of a Change.
type Op uint8

// The operations. Their numbers are stored in job records and do not change.
const (
	OpSet     Op = iota + 1 // store the item
	OpAdd                   // store it if the key has none
	OpReplace               // store it if the key has one
	OpAppend                // add Value after the item's value
	OpPrepend               // add Value before it
	OpCAS                   // store it if the item's CAS value is CAS
	OpDelete                // remove the item
	OpIncr                  // add Delta, wrapping at 2^64
	OpDecr                  // subtract Delta, stopping at 0
	OpTouch                 // replace the expiry and keep the CAS value
)

// Change is a write to one key. It is plain data, so that it can be recorded
// or sent elsewhere.
type Change struct {
	Op  Op
	Key []byte

	Value  []byte
	Flags  uint32
	Expiry Time
	CAS    uint64
	Delta  uint64

	// MaxSize is the longest value that the change may leave. Zero means
	// MaxValueSize.
	MaxSize int
}

// Effect is what an engine must do with the item after Change.Apply.
type Effect uint8

// The effects.
const (
	EffectNone   Effect = iota // nothing
	EffectPut                  // store it with a new CAS value
	EffectAmend                // store it with the CAS value that it has
	EffectDelete               // remove it
)

// Blind reports whether the outcome is the same whatever the key holds, so
// that an engine need not look.
func (c *Change) Blind() bool { return c.Op == OpSet }

// Apply decides the change. If found is true, it holds the key's item, which
// may have expired. Apply turns it into the resulting item, reusing its
// buffer. An error is one of this package's outcomes, and comes with
// EffectNone.
func (c *Change) Apply(it *Item, found bool, now Time) (Effect, error) {
	if !ValidKey(c.Key) {
		return EffectNone, ErrInvalid
	}
	live := found && it.Live(now)
	if !live {
		it.reset()
	}
	if err := c.check(it, live); err != nil {
		return EffectNone, err
	}
	switch c.Op {
	case OpSet, OpAdd, OpReplace, OpCAS:
		return c.replace(it)
	case OpAppend, OpPrepend:
		return c.extend(it)
	case OpIncr, OpDecr:
		return c.count(it)
	case OpTouch:
		return c.touch(it), nil
	case OpDelete:
		return EffectDelete, nil
	}
	return EffectNone, ErrInvalid
}

// check tests the operation's condition on the item's presence and version.
func (c *Change) check(it *Item, live bool) error {
	switch c.Op {
	case OpSet:
	case OpAdd:
		if live {
			return ErrNotStored
		}
	case OpReplace, OpAppend, OpPrepend:
		if !live {
			return ErrNotStored
		}
	case OpCAS, OpDelete, OpIncr, OpDecr, OpTouch:
		if !live {
			return ErrNotFound
		}
		if c.Op == OpCAS && it.CAS != c.CAS {
			return ErrExists
		}
	}
	return nil
}

func (c *Change) fits(size int) bool {
	return size <= MaxValueSize && (c.MaxSize == 0 || size <= c.MaxSize)
}

func (c *Change) replace(it *Item) (Effect, error) {
	if !c.fits(len(c.Value)) {
		return EffectNone, ErrTooLarge
	}
	it.CopyFrom(&Item{Value: c.Value, Flags: c.Flags, Expiry: c.Expiry})
	return EffectPut, nil
}

func (c *Change) extend(it *Item) (Effect, error) {
	if !c.fits(len(it.Value) + len(c.Value)) {
		return EffectNone, ErrTooLarge
	}
	if c.Op == OpAppend {
		it.Value = append(it.Value, c.Value...)
	} else {
		it.Value = slices.Insert(it.Value, 0, c.Value...)
	}
	return EffectPut, nil
}

func (c *Change) count(it *Item) (Effect, error) {
	n, ok := it.Number()
	if !ok {
		return EffectNone, ErrNotNumber
	}
	if c.Op == OpIncr {
		n += c.Delta
	} else {
		n -= min(n, c.Delta)
	}
	it.Value = strconv.AppendUint(it.Value[:0], n, 10)
	return EffectPut, nil
}

func (c *Change) touch(it *Item) Effect {
	if it.Expiry == c.Expiry {
		return EffectNone
	}
	it.Expiry = c.Expiry
	return EffectAmend
}

// Number reads the value as a counter: a decimal number below 2^64. White
// space around it is allowed, because memcached pads a counter that shrinks,
// and so is a plus sign.
func (it *Item) Number() (n uint64, ok bool) {
	digits := bytes.TrimPrefix(bytes.Trim(it.Value, " \t\r\n\v\f"), []byte("+"))
	for _, b := range digits {
		d := uint64(b - '0')
		if d > 9 || n > (math.MaxUint64-d)/10 {
			return 0, false
		}
		n = n*10 + d
	}
	return n, len(digits) > 0
}
