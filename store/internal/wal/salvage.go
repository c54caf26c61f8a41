package wal

import (
	"cmp"
	"errors"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

// Gap is a stretch of the log that cannot be read. Its records were written no earlier than
// After, and no later than Before. Either is 0 if it is not known.
type Gap struct{ After, Before int64 }

// Salvage is Replay for a damaged log. It goes on at the next sound record, and tells lost of
// what it has passed over, and found of each damage. It changes nothing, and returns the
// segment in which the log ends.
func (l *Log) Salvage(from Position, visit func(Record) error, lost func(Gap), found func(*damage.Error)) (end uint64, err error) {
	s := salvager{log: l, visit: visit, lost: lost, found: found, next: from.Number}
	last := from.Segment
	if all := l.Segments(); len(all) > 0 {
		last = max(last, all[len(all)-1].Number)
	}
	for ; !s.ended && (from.Segment <= last || !s.inGap); from = Start(from.Segment + 1) {
		err := l.unchecked(from, readAhead, s.read)
		if e := damage.As(err); e != nil && s.failure == nil {
			s.note(e)
		} else if err != nil {
			return 0, err
		}
	}
	if s.inGap {
		lost(Gap{After: s.time})
	}
	return from.Segment - 1, nil
}

type salvager struct {
	log   *Log
	visit func(Record) error
	lost  func(Gap)
	found func(*damage.Error)

	next    uint64 // the number of the record that should come, or 0 if that is not known
	time    int64  // of the latest record
	inGap   bool
	ended   bool
	failure error // of visit
}

func (s *salvager) note(e *damage.Error) {
	s.inGap = true
	s.found(e)
}

// arrive ends a gap at a record or a seal. One that hid no record has lost nothing.
func (s *salvager) arrive(number uint64, time int64) {
	if s.inGap && number != s.next {
		s.lost(Gap{s.time, time})
	}
	s.inGap, s.next = false, number
}

func (s *salvager) read(c *cursor) error {
	if err := c.checkHeader(); err != nil && c.sound {
		return err // the file is some other segment
	} else if err != nil {
		s.note(damage.As(err)) // its salt may still be right
	}
	for {
		c.at.Number = 0
		r, err := c.next()
		switch {
		case err == nil && r.Start().Number < s.next:
			return c.damage("a record is out of sequence")
		case err == nil:
			s.arrive(r.Start().Number, r.Time)
			s.next, s.time = r.End.Number, r.Time
			s.failure = s.visit(r)
			if s.failure != nil {
				return s.failure
			}
		case errors.Is(err, errSealed):
			if c.at.Number == s.next { // or the next record will tell when the gap ended
				s.inGap = false
			}
			return nil
		case !errors.Is(err, errBadRecord):
			return err
		default:
			if more, err := s.skip(c); !more {
				return err
			}
		}
	}
}

// skip moves past a bad record, and reports whether the segment has another.
func (s *salvager) skip(c *cursor) (more bool, err error) {
	err = s.log.checkEnd(c)
	if err == nil && c.sound {
		s.ended = true // what a crash cut short was never acknowledged
		return false, nil
	} else if err != nil && damage.As(err) == nil {
		return false, err
	}
	s.note(cmp.Or(damage.As(err), damage.As(c.checkHeader())))
	c.at.Offset++
	offset, err := c.search(func(recordHeader) bool { return true })
	if offset != 0 {
		c.seek(Position{Segment: c.at.Segment, Offset: offset})
	}
	return offset != 0, err
}
