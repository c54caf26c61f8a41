package command

import (
	"errors"
	"fmt"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// Printer writes one item of a listing to the session's Stream.
type Printer func(key []byte, it *store.Item)

// RangeGet lists the items that q selects.
func (s *Session) RangeGet(q rangeops.Query, list Printer) error {
	if err := s.checkRangeLimit(q.Limit); err != nil {
		return err
	}
	s.Stream.Settle()
	s.count(cmdRangeGet)
	s.sample("range_get")
	return s.checked(s.reader.Get(s.engine, q, func(key []byte, it *store.Item) bool {
		s.count(rangeRead)
		list(key, it)
		return s.Stream.Err() == nil
	}))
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
	if err := s.checkRangeLimit(r.Limit); err != nil {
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
