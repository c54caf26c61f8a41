package command

import (
	"cmp"
	"errors"
	"fmt"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// Printer writes one item of a listing to the session's Stream.
type Printer func(key []byte, it *store.Item)

// RangeGet lists the items that q selects.
func (s *Session) RangeGet(q rangeops.Query, list Printer) error {
	return s.RangeList(q, false, func(key []byte, it *store.Item, _ int) { list(key, it) })
}

// RangeList is RangeGet with the size of each value. With skipValues it reads no value.
func (s *Session) RangeList(q rangeops.Query, skipValues bool, list func(key []byte, it *store.Item, size int)) error {
	return s.rangeGet(q, skipValues, func(key []byte, it *store.Item, size int) bool {
		list(key, it, size)
		return s.Stream.Err() == nil
	})
}

func (s *Session) rangeGet(q rangeops.Query, skipValues bool, visit func(key []byte, it *store.Item, size int) bool) error {
	if err := s.beginRead(q.Limit); err != nil {
		return err
	}
	counted := func(key []byte, it *store.Item, size int) bool {
		s.count(rangeRead)
		return visit(key, it, size)
	}
	if skipValues {
		return s.checked(rangeops.List(s.engine, q, counted))
	}
	return s.checked(s.reader.Get(s.engine, q, func(key []byte, it *store.Item) bool { return counted(key, it, len(it.Value)) }))
}

func (s *Session) beginRead(limit uint64) error {
	if err := s.checkRangeLimit(limit); err != nil {
		return err
	}
	s.Stream.Settle()
	s.count(cmdRangeGet)
	s.sample("range_get")
	return nil
}

// RangeCount adds up the items of an interval.
func (s *Session) RangeCount(iv rangeops.Interval, limit uint64) (rangeops.Totals, error) {
	if err := s.beginRead(limit); err != nil {
		return rangeops.Totals{}, err
	}
	totals, err := rangeops.Count(s.engine, iv, limit)
	s.Count(rangeRead, int(totals.Items))
	return totals, s.checked(err)
}

// Dump serves the commands that list keys, with the sizes of their values. They are not
// range commands, so they are neither limited nor counted as such.
func (s *Session) Dump(q rangeops.Query, list func(key []byte, it *store.Item, size int)) error {
	s.Stream.Settle()
	return s.checked(rangeops.List(s.engine, q, func(key []byte, it *store.Item, size int) bool {
		list(key, it, size)
		return s.Stream.Err() == nil
	}))
}

// RangeChange carries out r, whatever becomes of the client. list may be nil.
func (s *Session) RangeChange(r rangeops.Request, list Printer) (rangeops.Result, error) {
	if r.Drain != nil && s.RangeLimit != 0 {
		return rangeops.Result{}, fmt.Errorf("%w: a drain has no max", ErrRangeLimit)
	}
	if err := cmp.Or(s.MayChange(), s.checkRangeLimit(r.Limit)); err != nil {
		return rangeops.Result{}, err
	}
	s.Stream.Settle()
	s.count(cmdRangeChange)
	s.sample("range_change")
	r.Change.MaxSize = s.MaxItemSize
	var visit rangeops.Visitor
	if list != nil {
		visit = func(key []byte, it *store.Item) bool {
			list(key, it)
			return s.Stream.Err() == nil
		}
	}
	result, err := rangeops.Apply(s.engine, r, visit)
	if paused := new(rangeops.Paused); errors.As(err, &paused) {
		err = errors.New(paused.Error()) // a copy, since paused is about to change
		if ordered, ok := s.engine.(store.Ordered); ok {
			s.runner.Finish(s.life, ordered, paused)
		}
	}
	s.Changed = s.Changed || err == nil
	s.Count(rangeChanged, int(result.Changed))
	s.Count(rangeSkipped, int(result.Skipped))
	return result, s.checked(err)
}

func (s *Session) checkRangeLimit(limit uint64) error {
	if s.RangeLimit != 0 && (limit == 0 || limit > s.RangeLimit) {
		return fmt.Errorf("%w: max must be 1 to %d", ErrRangeLimit, s.RangeLimit)
	}
	return nil
}

// Resume finishes the range changes that a crash interrupted. Those that cannot
// be finished now, as on a full disk, go on in the background.
func (s *Service) Resume() {
	if ordered, ok := s.engine.(store.Ordered); ok {
		s.runner.Resume(s.life, ordered)
	}
}
