package stream

import (
	"strconv"
	"time"

	"github.com/cairn-kv/cairn/store"
)

// Depend makes every later reply wait for c. Call it before writing a reply
// that rests on c.
func (s *Stream) Depend(c store.Commit) {
	switch {
	case s.commit.Covers(c):
	case c.Covers(s.commit):
		s.commit = c
	default: // they come from different leaders
		s.wait()
		s.commit = c
	}
}

func (s *Stream) wait() {
	if s.err == nil && s.commit != 0 {
		s.err = s.engine.Wait(s.commit)
		s.waited = max(s.waited, s.commit)
		s.commit = 0
	}
}

// Defer puts off some replies. write is called to add them before any others are written or sent.
func (s *Stream) Defer(write func()) { s.deferred = write }

// WriteDeferred writes the replies that were put off.
func (s *Stream) WriteDeferred() {
	if write := s.deferred; write != nil {
		s.deferred = nil
		write()
	}
}

// Err returns the first failure to send. After one, replies are dropped.
func (s *Stream) Err() error { return s.err }

// Unsent returns the length of the replies that the Link has not been given.
func (s *Stream) Unsent() int { return len(s.out.bytes) }

// Write adds p to the replies. Like the other writing methods it may send, and so
// may block, except within the reply function of Lend.
func (s *Stream) Write(p []byte) {
	if len(p) > burstSize {
		if s.lending {
			s.offer(p)
		} else if err := s.Flush(); err == nil {
			s.send(p)
		}
		return
	}
	s.reserve(len(p))
	s.out.bytes = append(s.out.bytes, p...)
}

// WriteString adds a short text to the replies.
func (s *Stream) WriteString(text string) {
	s.reserve(len(text))
	s.out.bytes = append(s.out.bytes, text...)
}

// WriteUint adds a prefix and then n in decimal.
func (s *Stream) WriteUint(prefix string, n uint64) {
	const maxDigits = 20
	s.reserve(len(prefix) + maxDigits)
	s.out.bytes = strconv.AppendUint(append(s.out.bytes, prefix...), n, 10)
}

func (s *Stream) reserve(n int) {
	if len(s.out.bytes)+n > cap(s.out.bytes) || s.deferred != nil {
		s.makeRoom(n)
	}
}

func (s *Stream) makeRoom(n int) {
	s.WriteDeferred()
	if len(s.out.bytes)+n <= cap(s.out.bytes) {
		return
	}
	if len(s.out.bytes)+n > burstSize {
		_ = s.Flush() // kept in s.err
	}
	unsent := len(s.out.bytes)
	s.out.borrow(s.pool, max(burstSize, n), s.out.bytes)
	s.out.bytes = s.out.bytes[:unsent]
}

// Flush waits for the commits that the replies depend on and sends them. With
// no replies it waits for nothing, so quiet writes run at full speed.
func (s *Stream) Flush() error {
	s.WriteDeferred()
	if len(s.out.bytes) > 0 {
		s.send(s.out.bytes)
		s.out.release(s.pool)
	}
	return s.err
}

// Time reports the time from now until the replies so far have been sent and
// the Stream is ready for more input. It times one thing at once.
func (s *Stream) Time(label string, report func(string, time.Duration)) {
	if s.timed.report == nil {
		s.timed.label, s.timed.start, s.timed.report = label, time.Now(), report
	}
}

func (s *Stream) stopTiming() {
	if t := &s.timed; t.report != nil {
		t.report(t.label, time.Since(t.start))
		t.report = nil
	}
}

func (s *Stream) send(p []byte) {
	s.giveShare() // the client decides how long this takes
	s.wait()
	if s.err == nil {
		s.err = s.link.Write(p)
	}
}
