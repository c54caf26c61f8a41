package command

import (
	"errors"
	"fmt"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// Lister is given each item of a listing with the size of its value, which the item may lack.
// It returns false if it wants no more.
type Lister = func(key []byte, it *store.Item, size int) bool

// RangeGet lists the items that q selects. With skipValues it reads no value.
func (s *Session) RangeGet(q rangeops.Query, skipValues bool, list Lister) error {
	if err := s.beginRead(q.Limit); err != nil {
		return err
	}
	counted := func(key []byte, it *store.Item, size int) bool {
		s.Counts.rangeRead.Add(1)
		return list(key, it, size)
	}
	if skipValues {
		return s.Dump(q, counted)
	}
	return s.checked(s.reader.Get(s.engine, q, func(key []byte, it *store.Item) bool { return counted(key, it, len(it.Value)) }))
}

func (s *Session) beginRead(limit uint64) error {
	if err := s.checkRangeLimit(limit); err != nil {
		return err
	}
	s.Stream.WriteDeferred()
	s.Counts.cmdRangeGet.Add(1)
	s.sample("range_get")
	return nil
}

// RangeCount adds up the items of an interval.
func (s *Session) RangeCount(iv rangeops.Interval, limit uint64) (rangeops.Totals, error) {
	if err := s.beginRead(limit); err != nil {
		return rangeops.Totals{}, err
	}
	totals, err := rangeops.Count(s.engine, iv, limit)
	s.Counts.rangeRead.Add(totals.Items)
	return totals, s.checked(err)
}

// Dump serves the commands that list keys, with the sizes of their values. They are not
// range commands, so they are neither limited nor counted as such.
func (s *Session) Dump(q rangeops.Query, list Lister) error {
	s.Stream.WriteDeferred()
	return s.checked(rangeops.List(s.engine, q, list))
}

// RangeChange carries out r, whatever becomes of the client. list may be nil.
func (s *Session) RangeChange(r rangeops.Request, list rangeops.Visitor) (rangeops.Result, error) {
	if r.Drain != nil && s.RangeLimit != 0 {
		return rangeops.Result{}, fmt.Errorf("%w: a drain has no max", ErrRangeLimit)
	}
	if s.readOnly {
		return rangeops.Result{}, ErrReadOnly
	}
	if err := s.checkRangeLimit(r.Limit); err != nil {
		return rangeops.Result{}, err
	}
	s.Stream.WriteDeferred()
	s.Counts.cmdRangeChange.Add(1)
	s.sample("range_change")
	r.Change.MaxSize = s.MaxItemSize
	result, err := rangeops.Apply(s.engine, r, list)
	if paused, ok := errors.AsType[*rangeops.Paused](err); ok {
		err = errors.New(paused.Error()) // a copy, since paused is about to change
		if ordered, ok := s.engine.(store.Ordered); ok {
			s.runner.Finish(s.ctx, ordered, paused)
		}
	}
	s.Changed = s.Changed || err == nil
	s.Counts.rangeChanged.Add(result.Changed)
	s.Counts.rangeSkipped.Add(result.Skipped)
	return result, s.checked(err)
}

func (s *Session) checkRangeLimit(limit uint64) error {
	if s.RangeLimit != 0 && (limit == 0 || limit > s.RangeLimit) {
		return fmt.Errorf("%w: max must be 1 to %d", ErrRangeLimit, s.RangeLimit)
	}
	return nil
}
