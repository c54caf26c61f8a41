package store

import (
	"errors"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/reads"
	"github.com/cairn-kv/cairn/store/internal/replica"
)

// Moment is a time in the life of one Member.
type Moment uint64

// Moment returns the present one, for ReadSince.
func (m *Member) Moment() Moment { return Moment(m.catchUps.Now()) }

// Get implements Engine.
func (m *Member) Get(key []byte, dst *Item) (Commit, error) {
	return m.ReadSince(m.Moment(), key, dst, true)
}

// Peek implements Engine.
func (m *Member) Peek(key []byte, dst *Item) (Commit, error) {
	return m.ReadSince(m.Moment(), key, dst, false)
}

// ReadSince is Get, or Peek unless use is set, for a request that had arrived at the given Moment.
// With GroupOptions.ConsistentReads, requests that arrived together so share one round trip.
func (m *Member) ReadSince(arrived Moment, key []byte, dst *Item, use bool) (Commit, error) {
	if err := m.admitRead(arrived, m.replica.Sent.LatestTo(key)); err != nil {
		return 0, err
	}
	c, err := m.db.read(key, dst, use)
	if m.recent != nil && use && err == nil && m.group.Current() {
		m.recent.Note(key)
	}
	return c, err
}

// Prefetch is DB.Prefetch.
func (m *Member) Prefetch(keys [][]byte) { m.db.Prefetch(keys) }

// Snapshot implements Ordered.
func (m *Member) Snapshot() (Snapshot, Commit, error) {
	if err := m.admitRead(m.Moment(), m.replica.Sent.Latest()); err != nil {
		return nil, 0, err
	}
	return m.db.Snapshot()
}

func (m *Member) admitRead(arrived Moment, sent uint64) error {
	if m.consistent {
		if err := m.catchUps.Await(uint64(arrived)); err != nil {
			return err
		}
	}
	return m.replica.AdmitRead(sent)
}

// catchUpTimeout is how long CatchUp waits for a site that is far behind.
const catchUpTimeout = time.Minute

// CatchUp returns once this site has every write that the group has acknowledged.
func (m *Member) CatchUp() error {
	for start := time.Now(); ; time.Sleep(consensus.Tick) {
		err := m.catchUps.Await(m.catchUps.Now())
		if !errors.Is(err, replica.ErrBehind) || time.Since(start) > catchUpTimeout {
			return err
		}
	}
}

// catchUp is one round of catchUps.
func (m *Member) catchUp() error {
	return m.replica.CatchUp(func() error {
		reply, err := m.forward(forwarded{})
		if err != nil {
			return err
		}
		return m.replica.Apply(uint64(reply.Commit))
	})
}

const (
	readsCall      = "reads"
	tellReadsEvery = 250 * time.Millisecond
)

// tellReads runs until Close. Only the leader evicts, so it must hear what is read elsewhere.
func (m *Member) tellReads() {
	for tick := time.Tick(tellReadsEvery); m.replica.Left() == nil; <-tick {
		if keys := m.recent.Take(); len(keys) > 0 {
			_, _ = consensus.Ask[[]byte, bool](m.group, readsCall, keys) // the keys that matter will be read again
		}
	}
}

func (m *Member) hearReads(keys []byte) bool {
	if db := m.db; db.reads != nil {
		reads.EachKey(keys, func(key []byte) { db.reads.Note(db.tier.Locate(key).Hash) })
	}
	return true
}
