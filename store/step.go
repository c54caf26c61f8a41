package store

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/cockroachdb/pebble/v2"
)

// Step implements Ordered. Reads go on while fn runs.
func (db *DB) Step(fn func(Step) error) (Commit, error) {
	s := &step{db: db, noRoom: db.space.awaitRoom()} // which matters only if fn puts
	start := time.Now()
	c, err := s.run(fn)
	if s.unfinished && err == nil {
		db.rest(time.Since(start))
	}
	return c, err
}

func (s *step) run(fn func(Step) error) (_ Commit, err error) {
	db := s.db
	if s.now, err = db.enterAlone(); err != nil {
		return 0, err
	}
	defer db.gate.Unlock()
	seen, err := db.log.applyAll()
	if err != nil {
		return 0, err
	}
	s.effects = db.dir.db.NewBatch()
	if err = fn(s); err == nil && !s.effects.Empty() {
		seen, err = s.publish()
	}
	if closeErr := s.effects.Close(); closeErr != nil {
		err = errors.Join(err, closeErr)
	}
	return seen, err
}

// Unfinished implements Ordered.
func (db *DB) Unfinished() []Job {
	if jobs := db.unfinished.Swap(nil); jobs != nil {
		return *jobs
	}
	return nil
}

type step struct {
	db      *DB
	now     Time
	noRoom  error
	effects *pebble.Batch
	keys    []byte // of the items written, back to back
	written []writtenKey

	unfinished bool // whether it saved a job
}

type writtenKey struct {
	place place
	size  int
}

func (s *step) Scan(span Span, visit func(key []byte, it *Item) bool) error {
	return scanLive(s.db.dir.db, span, s.now, visit)
}

func (s *step) Put(key []byte, it *Item) error {
	if len(it.Value) > MaxValueSize {
		return ErrTooLarge
	}
	if s.noRoom != nil {
		s.db.events.refused.Add(1)
		return s.noRoom
	}
	if err := s.db.newVersion(it, s.now); err != nil {
		return err
	}
	if it.expired(s.now) {
		return s.Delete(key)
	}
	if err := s.note(key); err != nil {
		return err
	}
	var header [maxHeaderSize]byte
	return putItem(s.effects, key, appendHeader(header[:0], it), it.Value)
}

func (s *step) Delete(key []byte) error {
	if err := s.note(key); err != nil {
		return err
	}
	s.db.events.deletes.Add(1)
	return deleteItem(s.effects, key)
}

func (s *step) note(key []byte) error {
	if !ValidKey(key) {
		return ErrInvalid
	}
	if len(s.written)%itemsPerTurn == itemsPerTurn-1 {
		s.db.giveWay()
	}
	s.keys = append(s.keys, key...)
	s.written = append(s.written, writtenKey{s.db.tier.placeOf(key), len(key)})
	return nil
}

func (s *step) SaveJob(j *Job) (err error) {
	if j.ID == 0 {
		// CAS values are unique and increasing, as job IDs must be.
		if j.ID, err = s.db.cas.next(); err != nil {
			return err
		}
	}
	s.unfinished = true
	return s.effects.Set(jobKey(j.ID), j.State, nil)
}

func (s *step) EndJob(id uint64) error { return s.effects.Delete(jobKey(id), nil) }

// publish puts all the effects into one batch, and drops the hot copies that
// they outdate before any reader can look.
func (s *step) publish() (c Commit, err error) {
	s.db.tier.exclusively(func() {
		c, err = s.db.log.add(func(b *pebble.Batch) error { return b.Apply(s.effects, nil) })
		if err != nil {
			return
		}
		keys := s.keys
		for _, w := range s.written {
			s.db.tier.invalidate(w.place, keys[:w.size], c)
			keys = keys[w.size:]
		}
	})
	return c, err
}

func readJobs(r pebble.Reader) (jobs []Job, err error) {
	err = scanKeys(r, jobKey(0), jobKey(math.MaxUint64), func(key, state []byte) (bool, error) {
		id := key[len(jobPrefix):]
		if len(id) != 8 {
			return false, fmt.Errorf("read job %x: %w", id, errBadRecord)
		}
		jobs = append(jobs, Job{ID: binary.BigEndian.Uint64(id), State: bytes.Clone(state)})
		return true, nil
	})
	return jobs, err
}
