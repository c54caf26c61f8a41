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

	unlisted bool // it is a reset whose caller wanted the old values
}

func (p *Paused) Error() string {
	if p.unlisted {
		return fmt.Sprintf("range change paused after %d items, and will go on by itself, so the other counters will be reset without being listed: %v", p.Changed, p.Err)
	}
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
	if again, ok := errors.AsType[*Paused](err); ok {
		p.Changed += result.Changed
		p.Err, p.record = again.Err, again.record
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
		if err := p.Continue(engine); err == nil {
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
		p := &Paused{record: record}
		if err := p.Continue(ordered); err != nil {
			paused = append(paused, p)
		} else {
			done++
		}
	}
	return done, paused
}
