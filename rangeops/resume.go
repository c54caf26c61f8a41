package rangeops

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// Paused is the error of a change that has begun and cannot go on for now, as
// when the disk is full. It stays on record until Continue or Resume finishes it.
type Paused struct {
	Changed uint64 // items, so far
	Err     error
	record  store.Job
	lost    bool // a step may or may not have been made, so record cannot be trusted
}

func (p *Paused) Error() string {
	return fmt.Sprintf("range change paused after %d items, and will go on by itself: %v", p.Changed, p.Err)
}

func (p *Paused) Unwrap() error { return p.Err }

// Continue tries to finish the change. It may be called until it returns nil.
func (p *Paused) Continue(engine store.Ordered) error {
	if p.lost {
		return p
	}
	j, err := decodeJob(p.record)
	if err != nil {
		p.Err = err
		return p
	}
	result, err := j.run(engine, nil, p.record)
	if again := new(Paused); errors.As(err, &again) {
		p.Changed, p.Err, p.record = p.Changed+result.Changed, again.Err, again.record
		return p
	}
	if err != nil {
		p.Err, p.lost = err, true
		return p
	}
	return nil
}

// Finish calls Continue from time to time, until it succeeds or ctx ends.
func (p *Paused) Finish(ctx context.Context, engine store.Ordered) error {
	for {
		pause := time.Minute
		if errors.Is(p.Err, store.ErrNoSpace) {
			pause = time.Second
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
		if p.Continue(engine) == nil {
			return nil
		}
	}
}

// Resume finishes the changes that were under way when the engine was last
// used. It returns how many it finished, and those that it could not. Call it
// before any other write.
func Resume(engine store.Engine) (done int, paused []*Paused) {
	ordered, ok := engine.(store.Ordered)
	if !ok {
		return 0, nil
	}
	for _, record := range ordered.Unfinished() {
		if p := (&Paused{record: record}); p.Continue(ordered) != nil {
			paused = append(paused, p)
		} else {
			done++
		}
	}
	return done, paused
}

// Finished returns a view that shows the items as they will be once the given
// changes are finished. It is for an image, which cannot be written to. Each scan
// reads from the first key that a change has still to reach.
func Finished(view store.View, records []store.Job, now store.Time) store.View {
	return finished{view, records, now}
}

type finished struct {
	view    store.View
	records []store.Job
	now     store.Time
}

func (f finished) Scan(span store.Span, visit func(key []byte, it *store.Item) bool) (err error) {
	jobs, wider := make([]*job, len(f.records)), span
	for i, record := range f.records {
		if jobs[i], err = decodeJob(record); err != nil {
			return err
		}
		// A change with a limit depends on the items before the span.
		if string(jobs[i].span.From) < string(wider.From) {
			wider.From = jobs[i].span.From
		}
	}
	var scratch store.Item
	return f.view.Scan(wider, func(key []byte, it *store.Item) bool {
		for _, j := range jobs {
			if j.left == 0 || string(key) < string(j.span.From) || len(j.span.To) > 0 && string(key) >= string(j.span.To) {
				continue
			}
			scratch.CopyFrom(it)
			it, j.change.Key = &scratch, key
			effect, err := j.change.Apply(it, true, 0)
			if err == nil {
				j.left--
			}
			if effect == store.EffectDelete || !it.Live(f.now) {
				return true
			}
		}
		return string(key) < string(span.From) || visit(key, it)
	})
}
