package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cairn-kv/cairn/store/internal/forward"
	"github.com/cairn-kv/cairn/store/internal/replica"
	"github.com/cairn-kv/cairn/store/internal/space"
)

// maxLargeReplies is how many requests whose replies may be large a site has out with
// the leader. More wait.
const maxLargeReplies = 8

// sentinels only grows, since sites of different releases share it.
func sentinels() forward.Sentinels {
	return forward.Sentinels{
		ErrNotFound, ErrExists, ErrHeld, ErrNotStored, ErrNotNumber, ErrTooLarge, ErrInvalid, ErrNoSpace, ErrNotSupported,
		ErrUnconfirmed, ErrNoLeader, ErrDamaged,
	}
}

// forwarded is a request to the leader. With nothing set it asks for the newest commit.
type forwarded struct {
	Change  *Change
	Flush   bool
	FlushAt Time

	// Changes are made in order. Release 0.1.0 makes none of them.
	Changes []Change
}

type forwardedReply struct {
	Item   Item
	Commit Commit
	Error  forward.Error

	// Each answers the first so many of Changes. Nothing was done about the rest.
	Each []forwardedReply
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
	for i := range request.Changes {
		size += len(request.Changes[i].Key) + len(request.Changes[i].Value)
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
		err = m.answerChange(request.Change, &reply)
	case len(request.Changes) > 0:
		reply.Each, err = m.answerEach(request.Changes)
	case request.Flush:
		reply.Commit, err = m.db.Flush(request.FlushAt)
	default:
		reply.Commit = Commit(m.db.commits.Newest())
	}
	reply.Error = sentinels().Encode(err)
	return reply
}

// eachTimeout keeps a list of slow changes from outlasting its call, and so from following later ones.
const eachTimeout = time.Second

// answerEach makes the first so many changes. It stops after one that the store could not take, since
// whoever asked may have to act on that before the next is made.
func (m *Member) answerEach(changes []Change) ([]forwardedReply, error) {
	replies, start := make([]forwardedReply, len(changes)), time.Now()
	for i := range changes {
		err := m.answerChange(&changes[i], &replies[i])
		if errors.Is(err, ErrNoLeader) {
			return replies[:i], err
		}
		replies[i].Error = sentinels().Encode(err)
		if errors.Is(err, ErrNoSpace) || errors.Is(err, ErrDamaged) || time.Since(start) > eachTimeout {
			return replies[:i+1], nil
		}
	}
	return replies, nil
}

func (m *Member) answerChange(c *Change, reply *forwardedReply) (err error) {
	reply.Commit, err = m.db.Write(c, &reply.Item)
	if err != nil || !keepsValue(c.Op) && c.Op != OpIncr && c.Op != OpDecr {
		reply.Item.Value = nil
	}
	return err
}

// answersAtOnce reports whether a request waits neither for the disk nor for room.
func (m *Member) answersAtOnce(request forwarded) bool {
	blind := request.Change != nil && request.Change.Blind() ||
		len(request.Changes) > 0 && !slices.ContainsFunc(request.Changes, func(c Change) bool { return !c.Blind() })
	return blind && m.db.space.Writes() == space.Admit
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
		reply, err := m.forwardChange(c)
		dst.CopyFrom(m.noteReply(c, &reply, err))
		commit = reply.Commit
		return err
	})
	return commit, err
}

func (m *Member) forwardChange(c *Change) (forwardedReply, error) {
	if c.NewCAS == 0 {
		return m.forward(forwarded{Change: c})
	}
	// A leader of release 0.1.0 would make the change without that.
	reply, err := m.forward(forwarded{Changes: []Change{*c}})
	if len(reply.Each) == 0 {
		return forwardedReply{}, cmp.Or(err, fmt.Errorf("choosing a CAS value is %w: upgrade the group's leader", ErrNotSupported))
	}
	return reply.Each[0], sentinels().Decode(reply.Each[0].Error)
}

// noteReply returns the item that a forwarded change has left.
func (m *Member) noteReply(c *Change, reply *forwardedReply, err error) *Item {
	if err == nil && (c.Op == OpAdd || c.Op == OpReplace || c.Op == OpCAS) {
		reply.Item.Value = c.Value
	}
	m.replica.Sent.Add(c.Key, uint64(reply.Commit))
	return &reply.Item
}

// Forwards reports whether writes go to another site, so that WriteEach is faster than Write.
func (m *Member) Forwards() bool { return m.replica.MayForward() }

// WriteEach is Write for each of the changes in turn, and tells done of each outcome, in order. The
// item is valid only during that call. A follower sends the changes to the leader together, unless one
// of them builds on a stored value, as an append does. The caller bounds their size.
func (m *Member) WriteEach(changes []Change, done func(i int, it *Item, c Commit, err error)) {
	made := 0
	if len(changes) > 1 && m.Forwards() && !slices.ContainsFunc(changes, func(c Change) bool { return keepsValue(c.Op) }) {
		reply, err := m.forward(forwarded{Changes: changes})
		if errors.Is(err, ErrUnconfirmed) {
			for i := range changes {
				done(i, new(Item), 0, err)
			}
			return
		}
		for ; made < min(len(changes), len(reply.Each)); made++ {
			each := &reply.Each[made]
			err := sentinels().Decode(each.Error)
			done(made, m.noteReply(&changes[made], each, err), each.Commit, err)
		}
	}
	for it := new(Item); made < len(changes); made++ {
		c, err := m.Write(&changes[made], it)
		done(made, it, c, err)
	}
}

// Flush implements Engine.
func (m *Member) Flush(at Time) (commit Commit, err error) {
	err = forward.AtLeader(m.replica, func(*replica.Epoch) (err error) {
		commit, err = m.db.Flush(at)
		return err
	}, func() error {
		reply, err := m.forward(forwarded{Flush: true, FlushAt: at})
		if err != nil {
			return err
		}
		return m.Wait(reply.Commit)
	})
	return commit, err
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
	begun   func(commit uint64) // if set, it is told of the first step
}

func (e *epochEngine) Step(fn func(Step) error) (Commit, error) {
	c, err := e.DB.Step(func(s Step) error {
		if !e.epoch.Writable() {
			return ErrNoLeader
		}
		return fn(s)
	})
	e.check(err)
	if e.stepped && errors.Is(err, ErrNoLeader) { // that error says that nothing was done, and invites a second try
		err = replica.ErrLeaderChanged
	}
	if err == nil && !e.stepped && e.begun != nil {
		e.begun(uint64(c))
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
