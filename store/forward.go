package store

import (
	"errors"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
)

const (
	forwardCall = "forward"
	retryPause  = 10 * time.Millisecond

	// maxReworks is how many reworks a site has out with the leader. More wait.
	maxReworks = 8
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

// isRework reports whether op leaves a value that depends on the stored one, and so
// may be large however small the request is.
func isRework(op Op) bool {
	return op == OpAppend || op == OpPrepend || op == OpPatch || op == OpTouch || op == OpAmend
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

// answer does not wait for the commit: the site that asked will see it in the log.
func (m *Member) answer(request forwarded) (reply forwardedReply) {
	var err error
	switch {
	case m.leading() == nil:
		err = ErrNoLeader
	case request.Change != nil:
		reply.Commit, err = m.db.Write(request.Change, &reply.Item)
		if op := request.Change.Op; err != nil || !isRework(op) && op != OpIncr && op != OpDecr {
			reply.Item.Value = nil
		}
	case request.Flush:
		reply.Commit, err = m.db.Flush(request.FlushAt)
	default:
		reply.Commit = m.db.log.newest()
	}
	reply.Error = sendError(err)
	return reply
}

func (m *Member) announce() {
	m.awaited.Store(true)
	signal(m.ledger.wake)
}

// Write implements Engine. On a follower dst lacks the value after a refusal, a
// delete or an invalidation.
func (m *Member) Write(c *Change, dst *Item) (commit Commit, err error) {
	err = m.atLeader(func(*reign) (err error) {
		commit, err = m.db.Write(c, dst)
		return err
	}, func() error {
		if isRework(c.Op) {
			m.reworks <- struct{}{}
			defer func() { <-m.reworks }()
		}
		defer m.ledger.sent.begin()()
		reply, err := m.forward(forwarded{Change: c})
		if err == nil && (c.Op == OpAdd || c.Op == OpReplace || c.Op == OpCAS) {
			reply.Item.Value = c.Value
		}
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
