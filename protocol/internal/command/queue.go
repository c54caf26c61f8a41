package command

import (
	"slices"

	"github.com/cairn-kv/cairn/store"
)

// A queue holds no more than this.
const (
	queueChanges = 256
	queueBytes   = 64 << 10
)

// Answer is given the outcome of a change, as Session.Write returns it.
type Answer func(c *store.Change, it *store.Item, err error)

// queue holds writes that arrived together at a follower, so that they go to the leader together. It is
// forwarded before the session does anything else with the engine, writes a reply, or reads more input.
// So a client cannot tell that its writes were queued.
type queue struct {
	changes []store.Change
	answers []Answer
	bytes   []byte // of their keys and values
}

// Queues reports whether the dialect should Queue a change, and not Write it.
func (s *Session) Queues(c *store.Change) bool {
	if s.member == nil || !s.Pipelines || s.readOnly || s.isWildcard(c.Key) {
		return false
	}
	if s.queue == nil && len(s.Stream.Buffered()) == 0 {
		return false // no other write could go with it
	}
	switch c.Op {
	case store.OpSet, store.OpAdd, store.OpReplace, store.OpCAS, store.OpDelete, store.OpIncr, store.OpDecr:
		return c.NewCAS == 0 && len(c.Key)+len(c.Value) <= queueBytes/2 && s.member.Forwards()
	default:
		return false
	}
}

// Queue is Write, with the outcome put off. answer may be called in the middle of a later request,
// but before any of that request's reply is written.
func (s *Session) Queue(c store.Change, answer Answer) {
	s.sample(opName(c.Op))
	if q := s.queue; q != nil && (len(q.changes) == queueChanges || len(q.bytes)+len(c.Key)+len(c.Value) > queueBytes) {
		s.Stream.WriteDeferred()
	}
	if s.queue == nil {
		s.queue = s.queues.Get().(*queue)
		s.Stream.Defer(s.forwardQueue)
	}
	q := s.queue
	c.Key, c.Value = q.keep(c.Key), q.keep(c.Value)
	c.SkipValue, c.MaxSize = true, s.MaxItemSize
	q.changes, q.answers = append(q.changes, c), append(q.answers, answer)
}

func (q *queue) keep(p []byte) []byte {
	q.bytes = append(q.bytes, p...)
	return slices.Clip(q.bytes[len(q.bytes)-len(p):])
}

func (s *Session) forwardQueue() {
	q := s.queue
	s.queue = nil
	s.member.WriteEach(q.changes, func(i int, it *store.Item, commit store.Commit, err error) {
		s.Stream.Depend(commit)
		s.countWrite(&q.changes[i], it, s.checked(err))
		q.answers[i](&q.changes[i], it, err)
	})
	clear(q.answers)
	q.changes, q.answers, q.bytes = q.changes[:0], q.answers[:0], q.bytes[:0]
	s.queues.Put(q)
}
