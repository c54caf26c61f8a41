package store

import (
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

	OpAmend      // apply Retime and Claim, and keep the CAS value
	OpInvalidate // mark the item stale and unclaimed
	OpBlank      // empty the item's value and flags
	OpHold       // remove the item, and hold the key until Expiry
	OpPatch      // write Value at Offset, which may be the value's end but not beyond
)

// Change is a write to one key. It is plain data, so that it can be recorded
// or sent elsewhere.
type Change struct {
	Op  Op
	Key []byte

	Value  []byte
	Flags  uint32
	Expiry Time
	Delta  uint64
	Offset int

	// CAS, if not zero, must be the item's CAS value. OpCAS always compares
	// it, and OpSet, OpAdd and OpReplace never do.
	CAS uint64

	// Version, if not zero, must be what Item.Version returns. OpSet, OpAdd and
	// OpReplace ignore it. It is a safer condition than CAS, since NewCAS can
	// give two values the same CAS value.
	Version uint64

	// NewCAS, if not zero, is the CAS value that the item gets instead of one
	// that the engine issues. A change that keeps the CAS value, or removes the
	// item, ignores it. So does a range change.
	NewCAS uint64

	// MaxSize is the longest value that the change may leave. Zero means
	// MaxValueSize.
	MaxSize int

	// Create makes a missing item, with Flags and CreateExpiry: from Initial
	// for OpIncr and OpDecr, and from Value for OpAppend, OpPrepend and OpPatch.
	Create       bool
	CreateExpiry Time
	Initial      uint64

	// Retime makes OpIncr, OpDecr, OpAmend, OpInvalidate and OpBlank replace
	// the item's expiry with Expiry.
	Retime bool

	// Claim marks the item of OpAdd or OpAmend as claimed. OpAmend fails with
	// ErrExists if it already is.
	Claim bool

	// Stale makes OpCAS accept a CAS value older than the item's, and then
	// leaves the new value stale. It makes OpBlank leave a stale item too.
	Stale bool

	// SkipValue says that the caller has no use for the value that the key held. An engine
	// may then leave it out of the resulting item, and so need not read it.
	SkipValue bool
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

// ignoresValue reports whether Apply decides the same without the item's value.
func (c *Change) ignoresValue() bool {
	switch c.Op {
	case OpAdd, OpReplace, OpCAS, OpDelete, OpTouch, OpAmend, OpBlank, OpHold:
		return true
	default:
		return false
	}
}

// Apply decides the change. If found is true, it holds the key's item, which
// may have expired. Apply turns it into the resulting item, reusing its
// buffer. An error is one of this package's outcomes, and comes with
// EffectNone.
func (c *Change) Apply(it *Item, found bool, now Time) (Effect, error) {
	effect, err := c.decide(it, found, now)
	if effect == EffectPut && c.NewCAS != 0 {
		it.CAS, effect = c.NewCAS, EffectAmend
	}
	return effect, err
}

// decide is Apply without NewCAS.
func (c *Change) decide(it *Item, found bool, now Time) (Effect, error) {
	if !ValidKey(c.Key) {
		return EffectNone, ErrInvalid
	}
	if found && it.Held && !it.expired(now) && (c.Op == OpAdd || c.Create) {
		return EffectNone, ErrHeld
	}
	if !found || !it.Live(now) {
		it.reset()
		return c.create(it)
	}
	if err := c.compare(it); err != nil {
		return EffectNone, err
	}
	switch c.Op {
	case OpAdd:
		return EffectNone, ErrNotStored
	case OpSet, OpReplace, OpCAS:
		return c.replace(it)
	case OpAppend, OpPrepend, OpPatch:
		return c.splice(it)
	case OpIncr, OpDecr:
		return c.count(it)
	case OpTouch, OpAmend:
		return c.amend(it)
	case OpInvalidate:
		it.Stale, it.Claimed = true, false
		c.retime(it)
	case OpBlank:
		*it = Item{Value: it.Value[:0], Expiry: it.Expiry, Stale: c.Stale}
		c.retime(it)
	case OpHold:
		*it = Item{Value: it.Value[:0], Expiry: max(c.Expiry, Expired), CAS: it.CAS, IssuedCAS: it.IssuedCAS, Written: it.Written, Held: true}
		return EffectAmend, nil
	case OpDelete:
		return EffectDelete, nil
	default:
		return EffectNone, ErrInvalid
	}
	return EffectPut, nil
}

// create decides the change for a key that has no item.
func (c *Change) create(it *Item) (Effect, error) {
	switch c.Op {
	case OpSet, OpAdd:
		return c.replace(it)
	case OpReplace:
		return EffectNone, ErrNotStored
	case OpAppend, OpPrepend:
		if !c.Create {
			return EffectNone, ErrNotStored
		}
	case OpIncr, OpDecr:
		if !c.Create {
			return EffectNone, ErrNotFound
		}
		it.Value = strconv.AppendUint(it.Value, c.Initial, 10)
		it.Flags, it.Expiry, it.Created = c.Flags, c.CreateExpiry, true
		return EffectPut, nil
	case OpPatch:
		if !c.Create || c.Offset != 0 || c.CAS != 0 {
			return EffectNone, ErrNotFound
		}
	default:
		return EffectNone, ErrNotFound
	}
	it.Flags, it.Expiry, it.Created = c.Flags, c.CreateExpiry, true
	return c.splice(it)
}

func (c *Change) compare(it *Item) error {
	switch {
	case len(it.Value) == 0 && (c.Op == OpIncr || c.Op == OpDecr):
		return ErrNotNumber // memcached says so before it compares
	case c.Op == OpSet, c.Op == OpAdd, c.Op == OpReplace:
	case c.Version != 0 && c.Version != it.Version():
		return ErrExists
	case c.CAS == it.CAS:
	case c.Op != OpCAS && c.CAS == 0:
	case c.Op == OpCAS && c.Stale && c.CAS != 0 && c.CAS < it.CAS:
	default:
		return ErrExists
	}
	return nil
}

func (c *Change) fits(size int) bool {
	return size <= MaxValueSize && (c.MaxSize == 0 || size <= c.MaxSize)
}

func (c *Change) retime(it *Item) {
	if c.Retime {
		it.Expiry = c.Expiry
	}
}

func (c *Change) replace(it *Item) (Effect, error) {
	if !c.fits(len(c.Value)) {
		return EffectNone, ErrTooLarge
	}
	next := Item{Value: c.Value, Flags: c.Flags, Expiry: c.Expiry, Claimed: c.Claim}
	if c.Op == OpCAS && c.CAS != it.CAS {
		next.Expiry, next.Stale, next.Claimed = it.Expiry, true, it.Claimed
	}
	it.CopyFrom(&next)
	return EffectPut, nil
}

// splice replaces a part of the value, which may be an empty part at either end.
func (c *Change) splice(it *Item) (Effect, error) {
	from, to := 0, 0
	if c.Op == OpAppend {
		from, to = len(it.Value), len(it.Value)
	}
	if c.Op == OpPatch {
		if c.Offset < 0 || c.Offset > len(it.Value) {
			return EffectNone, ErrInvalid
		}
		from, to = c.Offset, min(c.Offset+len(c.Value), len(it.Value))
	}
	if !c.fits(len(it.Value) - (to - from) + len(c.Value)) {
		return EffectNone, ErrTooLarge
	}
	it.renew(slices.Replace(it.Value, from, to, c.Value...))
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
	it.renew(strconv.AppendUint(it.Value[:0], n, 10))
	c.retime(it)
	return EffectPut, nil
}

func (c *Change) amend(it *Item) (Effect, error) {
	if c.Claim && it.Claimed {
		return EffectNone, ErrExists
	}
	retime := (c.Op == OpTouch || c.Retime) && it.Expiry != c.Expiry
	if !retime && !c.Claim {
		return EffectNone, nil
	}
	if retime {
		it.Expiry = c.Expiry
	}
	it.Claimed = it.Claimed || c.Claim
	return EffectAmend, nil
}
