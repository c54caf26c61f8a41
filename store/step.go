package store

import (
	"errors"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
	"github.com/cairn-kv/cairn/store/internal/throttle"
	"github.com/cairn-kv/cairn/store/internal/tier"
	"github.com/cairn-kv/cairn/store/internal/vlog"
)

// A step holds off writers, so it cannot rest. It yields after this many items.
const itemsPerYield = 64

const (
	smallStepBytes = 2 << 20

	// A step of a range change has up to 4 MiB of values, their keys, and its job with a value of 1 MiB.
	largeStepBytes = 5<<20 + 512<<10
)

// Step implements Ordered. Reads go on while fn runs.
func (db *DB) Step(fn func(Step) error) (Commit, error) {
	noRoom := db.space.AdmitWrite(0) // which matters only if fn puts
	var made *liveKeys
	for repeatsLeft := maxRepeats; ; repeatsLeft-- {
		s, start := &step{db: db, noRoom: noRoom, listed: made, repeatsLeft: repeatsLeft}, time.Now()
		c, err := s.run(fn)
		made = s.wanted
		if made == nil {
			if s.unfinished && err == nil {
				db.throttle.Rest(throttle.Scans, time.Since(start))
			}
			return c, err
		}
		if err := made.fill(db); err != nil {
			db.abandon(made)
			return 0, err
		}
	}
}

func (db *DB) abandon(s *liveKeys) {
	db.gate.Lock()
	defer db.gate.Unlock()
	db.dropList(s)
}

func (s *step) run(fn func(Step) error) (_ Commit, err error) {
	db := s.db
	now, err := db.enterAlone()
	if err != nil {
		db.abandon(s.listed)
		return 0, err
	}
	defer db.gate.Unlock()
	db.dropList(s.listed)
	seen, err := db.commits.ApplyAll()
	if err != nil {
		return 0, err
	}
	defer db.log.Pin().Release()
	s.view, s.effects = view{index: db.index, values: db.log.Values, now: now, db: db, step: s}, db.index.NewBatch()
	err = fn(s)
	if s.wanted != nil {
		db.lists = append(db.lists, s.wanted)
	} else if err == nil && !s.effects.Empty() {
		return s.publish()
	}
	if closeErr := s.effects.Close(); closeErr != nil {
		err = errors.Join(err, closeErr)
	}
	return Commit(seen), err
}

// Unfinished implements Ordered.
func (db *DB) Unfinished() []Job {
	if jobs := db.unfinished.Swap(nil); jobs != nil {
		return *jobs
	}
	return nil
}

// Jobs returns the jobs that have begun and not ended, oldest first.
func (db *DB) Jobs() (jobs []Job, err error) {
	err = db.dir.Use(func(pdb *pebble.DB) (err error) {
		jobs, err = readJobs(pdb)
		return err
	})
	return jobs, err
}

type step struct {
	view
	db      *DB
	noRoom  error
	effects *pebble.Batch
	keys    tier.Keys // of the items written
	header  [record.MaxHeaderSize]byte

	enlarged   bool // whether reserve has moved the effects
	unfinished bool // whether it saved a job

	repeatItems, repeatsLeft int
	listed                   *liveKeys // made for this step
	wanted                   *liveKeys // to be made before it is repeated
}

func (s *step) Put(key []byte, it *Item) error {
	if len(it.Value) > MaxValueSize {
		return ErrTooLarge
	}
	if s.noRoom != nil {
		return s.db.refuse(s.noRoom)
	}
	if err := s.db.newVersion(it, s.now); err != nil {
		return err
	}
	if err := s.reserve(len(it.Value)); err != nil {
		return err
	}
	return s.store(key, it, func(header []byte) error { return index.Put(s.effects, key, header, it.Value) })
}

func (s *step) Amend(key []byte, it *Item, size int) error {
	if s.noRoom != nil {
		return s.db.refuse(s.noRoom)
	}
	return s.store(key, it, func(header []byte) error {
		switch {
		case size >= vlog.LargeValue && s.db.commits.CarriesAmendments():
			return index.Amend(s.effects, key, header)
		case size == len(it.Value):
			return index.Put(s.effects, key, header, it.Value)
		}
		var stored record.Item
		_, err := index.Get(s.index, key, &stored, false)
		if err == nil {
			err = s.values.Load(key, &stored)
		}
		if err != nil {
			return s.passOver(key, err)
		}
		return index.Put(s.effects, key, header, stored.Value)
	})
}

// store has write add an item with the given header, unless it has expired.
func (s *step) store(key []byte, it *Item, write func(header []byte) error) error {
	if it.expired(s.now) {
		return s.Delete(key)
	}
	if err := s.note(key); err != nil {
		return err
	}
	s.db.notePut(key)
	return write(it.appendHeader(s.header[:0]))
}

func (s *step) Delete(key []byte) error {
	if err := s.note(key); err != nil {
		return err
	}
	s.db.events.deletes.Add(1)
	return index.Delete(s.effects, key)
}

func (s *step) note(key []byte) error {
	if !ValidKey(key) {
		return ErrInvalid
	}
	if s.keys.Len()%itemsPerYield == itemsPerYield-1 && s.db.Busy() {
		throttle.Yield()
	}
	s.keys.Add(s.db.tier.Locate(key), key)
	return nil
}

func (s *step) SaveJob(j *Job) (err error) {
	if j.ID == 0 {
		// The CAS values that a DB issues are unique and increasing, as job IDs must be.
		if j.ID, err = s.db.cas.Next(); err != nil {
			return err
		}
	}
	s.unfinished = true
	return s.effects.Set(record.JobKey(j.ID), j.State, nil)
}

func (s *step) EndJob(id uint64) error { return s.effects.Delete(record.JobKey(id), nil) }

// publish gives all the effects to one batch, and drops the hot copies that
// they outdate before any reader can look.
func (s *step) publish() (Commit, error) {
	c, err := s.db.tier.InvalidateKeys(&s.keys, func() (uint64, error) { return s.db.commits.AddBatch(s.effects) })
	return Commit(c), err
}

// reserve makes room for a value in the step's batch. Once that is large it grows in one move, since
// Pebble would double it, and so hold twice what a step of a range change needs.
func (s *step) reserve(size int) error {
	if s.enlarged || s.effects.Len()+size < smallStepBytes {
		return nil
	}
	small := s.effects
	s.effects, s.enlarged = s.db.index.NewBatchWithSize(largeStepBytes), true
	if err := s.effects.Apply(small, nil); err != nil {
		return err
	}
	return small.Close()
}

func readJobs(r pebble.Reader) (jobs []Job, err error) {
	err = index.ReadJobs(r, func(id uint64, state []byte) { jobs = append(jobs, Job{ID: id, State: state}) })
	return jobs, err
}
