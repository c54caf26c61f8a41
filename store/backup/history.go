package backup

import (
	"context"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// Timeline is an unbroken span of an archive. Another begins after a gap, or when a restored store archives.
type Timeline struct {
	Name       string
	Start, End time.Time
	Bases      int
	Size       int64

	Events []Event
	Faults []error // each names an object that is damaged or missing
}

// Event is a range change or a flush.
type Event struct {
	Time  time.Time // when it began
	Text  string    // its command and bounds
	Items uint64    // that it changed
}

// History describes an archive's timelines, in the order in which they began. It reads only the objects that have events.
func History(ctx context.Context, a store.Archive, progress Progress) ([]Timeline, error) {
	return timelines(ctx, a, false, progress)
}

// CheckArchive is History that reads every object, and so finds every fault.
func CheckArchive(ctx context.Context, a store.Archive, progress Progress) ([]Timeline, error) {
	return timelines(ctx, a, true, progress)
}

func timelines(ctx context.Context, address store.Archive, everything bool, progress Progress) (all []Timeline, err error) {
	a, err := openArchive(address)
	if err != nil {
		return nil, err
	}
	spans, err := a.History(ctx, everything, progress.in("reading"))
	for _, s := range spans {
		t := Timeline{Name: s.Timeline, Start: time.UnixMilli(s.Start), End: time.UnixMilli(s.End), Bases: s.Bases, Size: s.Size, Faults: s.Faults}
		for _, e := range s.Events {
			t.Events = append(t.Events, Event{time.UnixMilli(e.Time), e.Text, e.Items})
		}
		all = append(all, t)
	}
	return all, err
}
