package store

import (
	"context"
	"errors"

	"github.com/cairn-kv/cairn/store/internal/forward"
	"github.com/cairn-kv/cairn/store/internal/replica"
)

// maxLargeReplies is how many requests whose replies may be large a site has out with
// the leader. More wait.
const maxLargeReplies = 8

// sentinels only grows, since sites of different releases share it.
func sentinels() forward.Sentinels {
	return forward.Sentinels{
		ErrNotFound, ErrExists, ErrHeld, ErrNotStored, ErrNotNumber, ErrTooLarge, ErrInvalid, ErrNoSpace, ErrNotSupported,
		ErrUnconfirmed, ErrNoLeader,
	}
}

// forwarded is a request to the leader. With nothing set it asks for the newest commit.
type forwarded struct {
	Change  *Change
	Flush   bool
	FlushAt Time
}

type forwardedReply struct {
	Item   Item
	Commit Commit
	Error  forward.Error
}

// keepsValue reports whether op leaves a value that depends on the stored one, and so
// may be large however small the request is.
func keepsValue(op Op) bool {
	return op == OpAppend || op == OpPrepend || op == OpPatch || op == OpTouch || op == OpAmend
}

// forward makes a request of the leader, once.
func (m *Member) forward(request forwarded) (forwardedReply, error) {
	size := 0
	if c := request.Change; c != nil {
		size = len(c.Key) + len(c.Value)
	}
	reply, err := m.outbox.Send(request, size)
	if err != nil {
		return reply, err
	}
	return reply, sentinels().Decode(reply.Error)
}

// answer does not wait for the commit: the site that asked will see it in the log.
func (m *Member) answer(request forwarded) (reply forwardedReply) {
	var err error
	switch {
	case m.replica.Leading() == nil:
		err = ErrNoLeader
	case request.Change != nil:
		reply.Commit, err = m.db.Write(request.Change, &reply.Item)
		if op := request.Change.Op; err != nil || !keepsValue(op) && op != OpIncr && op != OpDecr {
			reply.Item.Value = nil
		}
	case request.Flush:
		reply.Commit, err = m.db.Flush(request.FlushAt)
	default:
		reply.Commit = Commit(m.db.commits.Newest())
	}
	reply.Error = sentinels().Encode(err)
	return reply
}

// answersAtOnce reports whether a request waits neither for the disk nor for room.
func (m *Member) answersAtOnce(request forwarded) bool {
	return request.Change != nil && request.Change.Blind() && !m.db.space.Short()
}

// Write implements Engine. On a follower dst lacks the value after a refusal, a
// delete or an invalidation.
func (m *Member) Write(c *Change, dst *Item) (commit Commit, err error) {
	err = forward.AtLeader(m.replica, func(*replica.Epoch) (err error) {
		commit, err = m.db.Write(c, dst)
		return err
	}, func() error {
		if keepsValue(c.Op) {
			m.largeReplies <- struct{}{}
			defer func() { <-m.largeReplies }()
		}
		defer m.replica.Sent.Begin()()
		reply, err := m.forward(forwarded{Change: c})
		if err == nil && (c.Op == OpAdd || c.Op == OpReplace || c.Op == OpCAS) {
			reply.Item.Value = c.Value
		}
		dst.CopyFrom(&reply.Item)
		commit = reply.Commit
		m.replica.Sent.Add(c.Key, uint64(commit))
		return err
	})
	return commit, err
}

// Flush implements Engine.
func (m *Member) Flush(at Time) (commit Commit, err error) {
	err = forward.AtLeader(m.replica, func(*replica.Epoch) (err error) {
		commit, err = m.db.Flush(at)
		return err
	}, func() error {
		defer m.replica.Sent.Begin()()
		reply, err := m.forward(forwarded{Flush: true, FlushAt: at})
		if err != nil {
			return err
		}
		return m.Wait(reply.Commit)
	})
	return commit, err
}

// CatchUp returns once this site has every write that the group has acknowledged.
func (m *Member) CatchUp() error {
	return forward.AtLeader(m.replica, func(*replica.Epoch) error { return nil }, func() error {
		reply, err := m.forward(forwarded{})
		if err != nil {
			return ErrNoLeader // asking again does no harm
		}
		return m.replica.Apply(uint64(reply.Commit))
	})
}

// JobRunner does work of several steps on a group's leader. Its engine takes steps
// only until that site stops leading, and its context then ends.
type JobRunner interface {
	// Run carries out what was given to Member.Delegate, and passes any number of
	// replies back. It must wait for the commits that they rest on.
	Run(ctx context.Context, engine Ordered, request []byte, reply func([]byte)) error

	// Resume finishes the jobs that earlier leaders left.
	Resume(ctx context.Context, engine Ordered)
}

// Delegate has the leader's JobRunner carry out a request, at most once. Afterwards
// this site shows what it did.
func (m *Member) Delegate(request []byte, reply func([]byte)) error {
	return m.jobs.Run(request, reply)
}

// epochEngine is the DB for one piece of work that must stay within a leader's epoch.
type epochEngine struct {
	*DB
	epoch   *replica.Epoch
	stepped bool
}

func (e *epochEngine) Step(fn func(Step) error) (Commit, error) {
	c, err := e.DB.Step(func(s Step) error {
		if !e.epoch.Writable() {
			return ErrNoLeader
		}
		return fn(s)
	})
	if e.check(err); e.stepped && errors.Is(err, ErrNoLeader) { // which would invite a second try
		err = replica.ErrLeaderChanged
	}
	e.stepped = e.stepped || err == nil
	return c, err
}

func (e *epochEngine) Wait(c Commit) error {
	err := e.DB.Wait(c)
	e.check(err)
	return err
}

// check ends the epoch if the work has been cut off, since only a new epoch takes a job up again.
func (e *epochEngine) check(err error) {
	if errors.Is(err, ErrNoLeader) || errors.Is(err, ErrUnconfirmed) {
		e.epoch.End()
	}
}
