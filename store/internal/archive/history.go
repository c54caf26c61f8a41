package archive

import (
	"context"
	"errors"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/batchrepr"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/record"
)

// Span is the moments that one timeline has.
type Span struct {
	Timeline   string
	Start, End int64
	Bases      int
	Size       int64

	Events []Event
	Faults []error // about each object that is damaged or missing
}

// Event is a range change or a flush.
type Event struct {
	Time  int64 // of its first step
	Text  string
	Items uint64
}

// History describes each timeline. It reads the pieces that have events, and with everything set, all
// other objects too.
func (a *Archive) History(ctx context.Context, everything bool, progress func(bytes int64)) ([]Span, error) {
	c, err := a.contents(ctx)
	var spans []Span
	for i := 0; i < len(c.timelines) && err == nil; i++ {
		s := spanReader{archive: a, ctx: ctx, everything: everything, progress: progress, jobs: map[uint64]int{}}
		err = s.run(c.timelines[i])
		if i == len(c.timelines)-1 {
			s.Faults = append(s.Faults, c.faults...)
		}
		spans = append(spans, s.Span)
	}
	return spans, err
}

// spanReader makes one Span.
type spanReader struct {
	Span
	archive    *Archive
	ctx        context.Context
	everything bool
	progress   func(int64)

	jobs map[uint64]int // the place in Events of each that has several steps
}

func (s *spanReader) run(t *timeline) (err error) {
	s.Span = Span{Timeline: t.name, Start: t.start(), End: t.end(), Bases: len(t.whole)}
	for _, b := range t.whole {
		for part := 1; part <= b.parts && s.everything; part++ {
			if err := s.read(b.partName(part), 0); err != nil {
				return err
			}
		}
		s.Size += b.size
	}
	last := t.whole[0].stamp
	forks := s.archive.newForks()
	listErr := s.archive.eachPiece(s.ctx, t, "", func(p piece) bool {
		forks.see(p)
		s.Size += p.size
		if p.to.Number <= last.Number {
			return true
		}
		if p.from.Number > last.Number {
			s.Faults = append(s.Faults, s.archive.holeBefore(p))
		}
		if p.events || s.everything {
			err = s.read(p.name(), last.Number)
		}
		last = p.to
		return err == nil
	})
	if hole := s.archive.holeAfter(t, last); hole != nil && err == nil && listErr == nil {
		s.Faults = append(s.Faults, hole)
	}
	if forks.err != nil {
		s.Faults = append(s.Faults, forks.err)
	}
	return errors.Join(err, listErr)
}

// read notes the events after the stamp whose number is seen. It returns any error but one about damage, which it notes too.
func (s *spanReader) read(name string, seen uint64) error {
	err := s.archive.read(s.ctx, name, nil, func(f frame) error {
		s.progress(int64(len(f.effects)))
		if !wellFormed(f.effects) {
			return errBadEffects
		}
		if f.stamp.Number > seen {
			s.noteEvents(f)
		}
		return s.ctx.Err()
	})
	if errors.Is(err, damage.ErrDamaged) {
		s.Faults = append(s.Faults, err)
		return nil
	}
	return err
}

func (s *spanReader) noteEvents(f frame) {
	for rest := batchrepr.Read(f.effects); ; {
		kind, data, _, more, _ := rest.Next() // it is wellFormed
		if !more {
			return
		}
		e, isEvent := record.ParseEvent(data)
		if kind != pebble.InternalKeyKindLogData || !isEvent {
			continue
		}
		if i, begun := s.jobs[e.Job]; begun {
			s.Events[i].Items += e.Items
			continue
		}
		if e.Job != 0 {
			s.jobs[e.Job] = len(s.Events)
		}
		s.Events = append(s.Events, Event{f.time, e.Text, e.Items})
	}
}
