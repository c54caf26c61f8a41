package rangeops

import (
	"bytes"
	"errors"
	"strconv"

	"github.com/cairn-kv/cairn/store"
)

// A step covers up to this many live items, whether it changes or skips them,
// and this many bytes of their values, old or new. It always covers one.
const (
	stepItems = 1000
	stepBytes = 4 << 20
)

// Request is a change to every live item in an interval.
type Request struct {
	Interval

	// Limit is the most items to change. Zero is no limit.
	Limit uint64

	// Change is applied to each item. Its Op is OpSet, OpAppend, OpPrepend,
	// OpIncr, OpDecr, OpDelete or OpTouch, and only Value, Flags, Expiry, Delta and
	// MaxSize are used besides. OpTouch needs steps that are a store.AmendingStep.
	Change store.Change

	// Reset, in place of Change, sets each counter to 0 and keeps its flags and expiry.
	Reset bool

	// Drain, if set, takes the place of all the other fields. It reports no items.
	Drain *Drain
}

// Result counts the items that a change met.
type Result struct {
	Changed uint64

	// Skipped items could not take the change, because they are not numbers
	// or would grow too large. They are left alone and are not reported.
	Skipped uint64
}

// Apply carries out r, and reports each changed item with its new CAS value,
// or a touched or deleted one with its last. The item's Value is the new value after
// OpIncr or OpDecr, the number that it was after Reset, and otherwise empty.
//
// The change runs to its end even if visit is nil or asks for no more. If the
// engine refuses or fails a step after the first, the error is a *Paused.
func Apply(engine store.Engine, r Request, visit Visitor) (Result, error) {
	ordered, ok := engine.(store.Ordered)
	if !ok {
		return Result{}, store.ErrNotSupported
	}
	j, err := newJob(r)
	if err != nil {
		return Result{}, err
	}
	if d, ok := engine.(delegator); ok {
		return delegate(d, j, visit)
	}
	return j.run(ordered, visit, store.Job{})
}

// run takes the job's steps. saved is its record, if it has one.
func (j *job) run(engine store.Ordered, visit Visitor, saved store.Job) (total Result, err error) {
	s := stepper{job: j}
	var latest store.Commit
	for {
		s.list = visit != nil
		s.leftBefore = j.left
		commit, err := engine.Step(s.step)
		if err == nil {
			latest = commit
		}
		// Steps become durable in order, so only what is about to be told needs a
		// wait. After a failed one only a restart can tell what was done.
		if latest != 0 && (err != nil || s.list || !s.more) {
			if err := engine.Wait(latest); err != nil {
				return total, err
			}
		}
		if err != nil && saved.ID != 0 {
			return total, &Paused{Changed: total.Changed, Err: err, record: saved, unlisted: j.reset && s.list}
		}
		if err != nil {
			return total, err
		}
		saved = s.record
		total.Changed += s.result.Changed
		total.Skipped += s.result.Skipped
		if s.list {
			if wantsMore := s.changed.each(withoutSize(visit)); !wantsMore {
				visit = nil
			}
		}
		if !s.more {
			return total, nil
		}
	}
}

// stepper takes a job's steps, and holds the outcome of the latest.
type stepper struct {
	*job
	list       bool   // whether to fill changed
	leftBefore uint64 // job.left before the step, which the engine may repeat

	item   store.Item // scratch space
	number [20]byte   // likewise

	record   store.Job
	changed  listing
	counters []counter // that a drain has met
	result   Result
	items    int // charged to the step
	bytes    int // likewise
	more     bool
}

func (s *stepper) step(tx store.Step) error {
	noting, notes := tx.(store.NotingStep)
	if !notes {
		return s.changeItems(tx)
	}
	text := s.describe() // before the span moves on
	if err := s.changeItems(tx); err != nil {
		return err
	}
	return noting.Note(s.id, s.result.Changed, text)
}

func (s *stepper) changeItems(tx store.Step) error {
	s.changed.reset()
	s.counters = s.counters[:0]
	s.result, s.items, s.bytes, s.more = Result{}, 0, 0, false
	s.left = s.leftBefore
	if _, amends := tx.(store.AmendingStep); s.change.Op == store.OpTouch && !amends {
		return store.ErrNotSupported
	}
	repeatable, repeats := tx.(store.RepeatableStep)
	if repeats {
		repeatable.AllowRepeat(stepItems + 1)
	}
	var failure error
	skipValues := s.change.Op == store.OpDelete || s.change.Op == store.OpSet || s.change.Op == store.OpTouch
	err := scan(tx, s.span, skipValues, func(key []byte, old *store.Item, size int) bool {
		// The step ends only on meeting an item that does not fit, so a
		// change of exactly stepItems items is one step.
		if fits := s.charge(size); !fits {
			s.more = true
			s.span.From = bytes.Clone(key)
			return false
		}
		if s.drain != nil {
			s.noteCounter(key, old)
		} else {
			failure = s.changeItem(tx, key, old, size)
		}
		return failure == nil && s.left > 0
	})
	if repeats {
		repeatable.AllowRepeat(0) // since the span has moved on
	}
	err = errors.Join(err, failure)
	if err == nil {
		err = s.moveCounters(tx)
	}
	switch {
	case err != nil:
		return err
	case s.more:
		s.record = store.Job{ID: s.id, State: s.encode()}
		err = tx.SaveJob(&s.record)
		s.id = s.record.ID
		return err
	case s.id != 0:
		return tx.EndJob(s.id)
	}
	return nil
}

// charge counts an item whose value has the given size toward the step, if it fits.
func (s *stepper) charge(old int) (fits bool) {
	size := max(old, len(s.change.Value))
	if s.change.Op == store.OpAppend || s.change.Op == store.OpPrepend {
		size = old + len(s.change.Value)
	}
	if s.items > 0 && (s.items == stepItems || s.bytes+size > stepBytes) {
		return false
	}
	s.items++
	s.bytes += size
	return true
}

func (s *stepper) changeItem(tx store.Step, key []byte, old *store.Item, size int) error {
	s.item.CopyFrom(old)
	s.change.Key = key
	// The scan shows only live items, so the earliest time will do for now.
	effect, err := s.change.Apply(&s.item, true, 0)
	switch {
	case errors.Is(err, store.ErrNotNumber), errors.Is(err, store.ErrTooLarge):
		s.result.Skipped++
		return nil
	case err != nil:
		return err
	case effect == store.EffectDelete:
		err = tx.Delete(key)
	case effect == store.EffectAmend:
		err = tx.(store.AmendingStep).Amend(key, &s.item, size)
	case effect == store.EffectPut:
		err = tx.Put(key, &s.item)
	}
	s.result.Changed++
	s.left--
	if s.list {
		var value []byte
		if s.reset {
			n, _ := old.Number() // or it would have been skipped
			value = strconv.AppendUint(s.number[:0], n, 10)
		} else if s.change.Op == store.OpIncr || s.change.Op == store.OpDecr {
			value = s.item.Value
		}
		s.changed.add(key, &s.item, value, len(value))
	}
	return err
}
