package command

import (
	"errors"
	"fmt"
	"strconv"

	"github.com/cairn-kv/cairn/protocol/internal/itemjson"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

const (
	errEmptyPrefix     = Refusal("a wildcard key needs a prefix before its suffix")
	errWildcardCommand = Refusal("a wildcard key takes only a plain get, set, append, prepend, incr, decr, touch or delete")
)

// isWildcard reports whether a key stands for all that begin with the rest of it.
func (s *Session) isWildcard(key []byte) bool {
	return s.Wildcard != "" && len(key) >= len(s.Wildcard) && string(key[len(key)-len(s.Wildcard):]) == s.Wildcard
}

func (s *Session) expand(key []byte) (rangeops.Interval, error) {
	switch {
	case !store.ValidKey(key):
		return rangeops.Interval{}, store.ErrInvalid
	case len(key) == len(s.Wildcard):
		return rangeops.Interval{}, errEmptyPrefix
	case s.RangeLimit != 0:
		return rangeops.Interval{}, fmt.Errorf("%w: a wildcard key has no max", ErrRangeLimit)
	}
	return rangeops.Prefix(key[:len(key)-len(s.Wildcard)]), nil
}

// blankItem returns the scratch item, for an outcome that is no stored item.
func (s *Session) blankItem() *store.Item {
	s.Stream.WriteDeferred()
	it := s.Stream.Item()
	*it = store.Item{Value: it.Value[:0], Accessed: s.Now()}
	return it
}

// errListingTooLarge is not store.ErrTooLarge, which clients take to be about a value that they sent.
var errListingTooLarge = errors.New("the items under the wildcard key make a value above the item size limit: use a longer prefix")

// readWildcard returns the items as one value, a JSON array.
func (s *Session) readWildcard(key []byte) (*store.Item, error) {
	it := s.blankItem()
	interval, err := s.expand(key)
	if err != nil {
		return it, err
	}
	fits := true
	it.Value = append(it.Value, '[')
	err = s.RangeGet(rangeops.Query{Interval: interval}, false, func(key []byte, listed *store.Item, _ int) bool {
		if len(it.Value) > 1 {
			it.Value = append(it.Value, ',')
		}
		fits = len(it.Value)+len(listed.Value) < s.MaxItemSize
		if fits {
			it.Value = itemjson.Append(it.Value, key, listed.Value, listed.Flags, listed.CAS, int64(listed.Expiry))
		}
		return fits
	})
	it.Value = append(it.Value, ']')
	if err == nil && (!fits || len(it.Value) > s.MaxItemSize) {
		err = errListingTooLarge
	}
	return it, err
}

// writeWildcard makes a change to every item. The outcome of arithmetic is the number of counters changed.
func (s *Session) writeWildcard(c *store.Change) (*store.Item, error) {
	it := s.blankItem()
	interval, err := s.expand(c.Key)
	if err != nil {
		return it, err
	}
	if !allowsWildcard(c) {
		return it, errWildcardCommand
	}
	result, err := s.RangeChange(rangeops.Request{Interval: interval, Change: *c}, nil)
	switch {
	case err != nil:
	case c.Op == store.OpIncr || c.Op == store.OpDecr:
		it.Value = strconv.AppendUint(it.Value, result.Changed, 10)
	case result.Changed > 0:
	case result.Skipped > 0:
		err = store.ErrTooLarge
	case c.Op == store.OpTouch || c.Op == store.OpDelete:
		err = store.ErrNotFound
	default:
		err = store.ErrNotStored
	}
	return it, err
}

// allowsWildcard reports whether a range change can do all that c asks for.
func allowsWildcard(c *store.Change) bool {
	noCAS := c.CAS == 0 && c.NewCAS == 0
	switch c.Op {
	case store.OpSet, store.OpAppend, store.OpPrepend:
		return noCAS && !c.Create
	case store.OpIncr, store.OpDecr: // binary clients ask to create a counter unless told not to
		return noCAS && !c.Retime
	case store.OpTouch:
		return noCAS && c.SkipValue
	default:
		return noCAS && c.Op == store.OpDelete
	}
}

// fetchWildcard is a get, or a touch.
func (s *Session) fetchWildcard(f *Fetch) (*store.Item, error) {
	switch {
	case f.Create, f.Refresh != 0:
		return nil, errWildcardCommand
	case f.Retime:
		return s.writeWildcard(&store.Change{Op: store.OpTouch, Key: f.Key, Expiry: f.Expiry, SkipValue: f.SkipValue})
	}
	return s.readWildcard(f.Key)
}
