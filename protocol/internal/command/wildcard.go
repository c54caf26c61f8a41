package command

import (
	"bytes"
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
	return len(s.Wildcard) > 0 && bytes.HasSuffix(key, s.Wildcard)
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
	s.Stream.Settle()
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
	err = s.rangeGet(rangeops.Query{Interval: interval}, false, func(key []byte, listed *store.Item, _ int) bool {
		if len(it.Value) > 1 {
			it.Value = append(it.Value, ',')
		}
		if fits = len(it.Value)+len(listed.Value) < s.MaxItemSize; fits {
			it.Value = itemjson.Item{Key: key, Value: listed.Value, Flags: listed.Flags, CAS: listed.CAS, Expiry: int64(listed.Expiry)}.Append(it.Value)
		}
		return fits
	})
	if it.Value = append(it.Value, ']'); err == nil && (!fits || len(it.Value) > s.MaxItemSize) {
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
	noMatch, plain := store.ErrNotFound, c.CAS == 0 && c.NewCAS == 0
	switch c.Op {
	case store.OpSet, store.OpAppend, store.OpPrepend:
		noMatch, plain = store.ErrNotStored, plain && !c.Create
	case store.OpIncr, store.OpDecr: // binary clients ask to create a counter unless told not to
		noMatch, plain = nil, plain && !c.Retime
	case store.OpTouch:
		plain = plain && c.SkipValue
	case store.OpDelete:
	default:
		plain = false
	}
	if !plain {
		return it, errWildcardCommand
	}
	result, err := s.RangeChange(rangeops.Request{Interval: interval, Change: *c}, nil)
	switch {
	case err != nil:
	case noMatch == nil:
		it.Value = strconv.AppendUint(it.Value, result.Changed, 10)
	case result == rangeops.Result{}:
		err = noMatch
	case result.Changed == 0:
		err = store.ErrTooLarge
	}
	return it, err
}

// fetchWildcard is a get, or a touch.
func (s *Session) fetchWildcard(f *Fetch) (result Fetched, err error) {
	switch {
	case f.Create, f.Refresh != 0:
		err = errWildcardCommand
	case f.Retime:
		result.Item, err = s.writeWildcard(&store.Change{Op: store.OpTouch, Key: f.Key, Expiry: f.Expiry, SkipValue: f.SkipValue})
	default:
		result.Item, err = s.readWildcard(f.Key)
	}
	return result, err
}
