package store

import (
	"errors"
	"fmt"
	"hash/crc32"
	"sync/atomic"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
)

const (
	forwardCall = "forward"
	retryPause  = 10 * time.Millisecond
)

// forwarded is a request to the leader. With nothing set it asks for the newest commit.
type forwarded struct {
	Change  *Change
	Flush   bool
	FlushAt Time
}

type forwardedReply struct {
	Item   Item
	Commit Commit
	Error  sentError
}

// sentError is an error as it travels between sites.
type sentError struct {
	Message string
	Kind    int // 1 and up, in sentinels
}

// sentinels only grows, since sites of different releases share it.
func sentinels() []error {
	return []error{
		ErrNotFound, ErrExists, ErrHeld, ErrNotStored, ErrNotNumber, ErrTooLarge, ErrInvalid, ErrNoSpace, ErrNotSupported,
		ErrUnconfirmed, ErrNoLeader,
	}
}

func sendError(err error) sentError {
	if err == nil {
		return sentError{}
	}
	for i, sentinel := range sentinels() {
		if errors.Is(err, sentinel) {
			return sentError{err.Error(), i + 1}
		}
	}
	return sentError{Message: err.Error()}
}

func (e sentError) received() error {
	if e.Message == "" {
		return nil
	}
	return e
}

func (e sentError) Error() string { return e.Message }

func (e sentError) Unwrap() error {
	if all := sentinels(); e.Kind > 0 && e.Kind <= len(all) {
		return all[e.Kind-1]
	}
	return nil
}

// sentWrites remembers the commits of the writes that this site has forwarded, so
// that a read here can wait for those to its key.
type sentWrites struct {
	byKey  [1 << 12]atomic.Uint64
	latest atomic.Uint64
	open   atomic.Int32 // requests whose commits are not yet known
}

// begin returns the function that ends a request.
func (s *sentWrites) begin() (end func()) {
	s.open.Add(1)
	return func() { s.open.Add(-1) }
}

func (s *sentWrites) mayBeIn(c Commit) bool { return s.open.Load() > 0 || uint64(c) <= s.latest.Load() }

func (s *sentWrites) slot(key []byte) *atomic.Uint64 {
	return &s.byKey[crc32.ChecksumIEEE(key)%uint32(len(s.byKey))]
}

func (s *sentWrites) latestTo(key []byte) Commit {
	if s.latest.Load() == 0 {
		return 0
	}
	return Commit(s.slot(key).Load())
}

func (s *sentWrites) add(key []byte, c Commit) {
	for _, n := range [...]*atomic.Uint64{s.slot(key), &s.latest} {
		for old := n.Load(); old < uint64(c) && !n.CompareAndSwap(old, uint64(c)); {
			old = n.Load()
		}
	}
}

// atLeader tries here if this site leads, and otherwise there. It tries again only
// after ErrNoLeader, which means that nothing was done, so nothing is done twice.
func (m *Member) atLeader(here func(*reign) error, there func() error) (err error) {
	var start time.Time
	for {
		if r := m.leading(); r != nil {
			err = here(r)
		} else if err = ErrNoLeader; !m.group.Removed() {
			err = there()
		}
		if !errors.Is(err, ErrNoLeader) {
			return err
		}
		if start.IsZero() {
			start = time.Now()
		}
		if m.ledger.hopeless() || time.Since(start) > consensus.Patience {
			return m.noLeader()
		}
		time.Sleep(retryPause)
	}
}

func (m *Member) forward(request forwarded) (forwardedReply, error) {
	reply, err := consensus.Ask[forwarded, forwardedReply](m.group, forwardCall, request)
	switch {
	case errors.Is(err, consensus.ErrNotSent):
		return reply, ErrNoLeader
	case err != nil:
		return reply, fmt.Errorf("%w: %w", ErrUnconfirmed, err)
	}
	return reply, reply.Error.received()
}

// answer does not wait for the commit: the site that asked will see it in the log.
func (m *Member) answer(request forwarded) (reply forwardedReply) {
	var err error
	switch {
	case m.leading() == nil:
		err = ErrNoLeader
	case request.Change != nil:
		reply.Commit, err = m.db.Write(request.Change, &reply.Item)
	case request.Flush:
		reply.Commit, err = m.db.Flush(request.FlushAt)
	default:
		reply.Commit = m.db.log.newest()
	}
	reply.Error = sendError(err)
	m.announce()
	return reply
}

func (m *Member) announce() {
	m.awaited.Store(true)
	signal(m.ledger.wake)
}

// Write implements Engine.
func (m *Member) Write(c *Change, dst *Item) (commit Commit, err error) {
	err = m.atLeader(func(*reign) (err error) {
		commit, err = m.db.Write(c, dst)
		return err
	}, func() error {
		defer m.ledger.sent.begin()()
		reply, err := m.forward(forwarded{Change: c})
		dst.CopyFrom(&reply.Item)
		commit = reply.Commit
		m.ledger.sent.add(c.Key, commit)
		return err
	})
	return commit, err
}

// Flush implements Engine.
func (m *Member) Flush(at Time) (commit Commit, err error) {
	err = m.atLeader(func(*reign) (err error) {
		commit, err = m.db.Flush(at)
		return err
	}, func() error {
		defer m.ledger.sent.begin()()
		reply, err := m.forward(forwarded{Flush: true, FlushAt: at})
		if err != nil {
			return err
		}
		return m.ledger.confirm(reply.Commit)
	})
	return commit, err
}

// CatchUp returns once this site has every write that the group has acknowledged.
func (m *Member) CatchUp() error {
	return m.atLeader(func(*reign) error { return nil }, func() error {
		reply, err := m.forward(forwarded{})
		if err != nil {
			return ErrNoLeader // asking again does no harm
		}
		return m.ledger.settle(reply.Commit)
	})
}
