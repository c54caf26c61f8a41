package stream

import (
	"bytes"
	"errors"
	"io"
)

// growth bounds an input buffer beyond maxPooled to this many times the bytes received.
const growth = 8

// ErrLongLine means that no line ends within the limit given to Line.
var ErrLongLine = errors.New("line too long")

// ErrOutOfStep is how a dialect ends a connection on which the start of the
// next request cannot be found. Going on could run a client's data as commands.
var ErrOutOfStep = errors.New("cannot find the next request")

// Next waits for a request and returns its first byte, without consuming it.
// It returns io.EOF when no more will come.
func (s *Stream) Next() (byte, error) {
	s.giveShare()
	// A few pipelined bytes must not keep the buffer of a large request.
	if unread := s.Buffered(); len(s.in.bytes) > burstSize && len(unread) > 0 && len(unread) <= burstSize {
		s.in.borrow(s.pool, burstSize, unread)
		s.start, s.end = 0, len(unread)
	}
	for s.start == s.end {
		s.start, s.end = 0, 0
		if len(s.in.bytes) > burstSize {
			s.in.release(s.pool)
		} else if s.saturated && s.in.borrowed == nil {
			s.in.borrow(s.pool, burstSize, nil)
		}
		phase := Between
		if s.in.borrowed != nil {
			phase = Lingering
		}
		if err := s.read(phase, burstSize); errors.Is(err, ErrIdle) {
			s.in.release(s.pool)
		} else if err != nil {
			return 0, err
		}
	}
	return s.in.bytes[s.start], s.err
}

// Buffered returns the unread bytes. They, like the results of Peek, Take and
// Line, are valid until the next call that may read from the Link.
func (s *Stream) Buffered() []byte { return s.in.bytes[s.start:s.end] }

// Skip consumes n bytes that are already buffered.
func (s *Stream) Skip(n int) { s.start += n }

// Peek returns the next n bytes without consuming them. If the input ends
// first, the error is io.ErrUnexpectedEOF, as it is from Take, Line and Discard.
func (s *Stream) Peek(n int) ([]byte, error) {
	for s.end-s.start < n {
		if err := s.fill(n); err != nil {
			return nil, err
		}
	}
	return s.in.bytes[s.start : s.start+n : s.start+n], nil
}

// Take consumes and returns the next n bytes.
func (s *Stream) Take(n int) ([]byte, error) {
	p, err := s.Peek(n)
	s.start += len(p)
	return p, err
}

// Line consumes a line of at most limit bytes, its end included, and returns
// it without the "\n" or "\r\n". With ErrLongLine it consumes nothing, and
// returns the first limit bytes.
func (s *Stream) Line(limit int) ([]byte, error) {
	for searched := 0; ; {
		p := s.in.bytes[s.start:min(s.end, s.start+limit)]
		if i := bytes.IndexByte(p[searched:], '\n'); i >= 0 {
			n := searched + i
			s.start += n + 1
			if n > 0 && p[n-1] == '\r' {
				n--
			}
			return p[:n], nil
		}
		searched = len(p)
		if searched == limit {
			return p, ErrLongLine
		}
		if err := s.fill(min(limit, max(2*searched, smallSize))); err != nil {
			return nil, err
		}
	}
}

// Discard consumes n bytes without keeping them.
func (s *Stream) Discard(n int64) error {
	for n > int64(s.end-s.start) {
		n -= int64(s.end - s.start)
		s.start = s.end
		if err := s.fill(1); err != nil {
			return err
		}
	}
	s.start += int(n)
	return nil
}

// DiscardLine consumes everything up to and including the next "\n".
func (s *Stream) DiscardLine() error {
	for {
		if i := bytes.IndexByte(s.Buffered(), '\n'); i >= 0 {
			s.start += i + 1
			return nil
		}
		s.start = s.end
		if err := s.fill(1); err != nil {
			return err
		}
	}
}

// fill reads once more, on the way to having want bytes unread.
func (s *Stream) fill(want int) error {
	unread := s.Buffered()
	switch size := len(s.in.bytes); {
	case len(unread) == size && size == burstSize:
		if err := s.Flush(); err != nil { // before what may be a wait
			return err
		}
		s.share = s.pool.takeShare(want)
		s.in.borrow(s.pool, min(want, maxPooled), unread)
	case len(unread) == size:
		s.in.borrow(s.pool, max(burstSize, min(want, growth*size)), unread)
	case s.saturated && size < burstSize:
		s.in.borrow(s.pool, burstSize, unread)
	case s.start > 0:
		copy(s.in.bytes, unread)
	}
	s.start, s.end = 0, len(unread)
	// Reading no further than is wanted leaves little to move to a smaller buffer.
	err := s.read(Within, max(want, s.end+burstSize))
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// read sends the replies so far, since the client may be waiting for them, and
// then reads.
func (s *Stream) read(phase Phase, upTo int) error {
	s.WriteDeferred()
	s.releaseItem()
	if err := s.Flush(); err != nil {
		return err
	}
	s.stopTiming()
	if s.share > 0 {
		phase = Holding
	}
	n, err := s.link.Read(s.in.bytes[s.end:min(upTo, len(s.in.bytes))], phase)
	s.end += n
	if s.member != nil {
		s.Arrived = s.member.Moment()
	}
	s.saturated = s.end == len(s.in.bytes) && !s.KeepSmall
	if phase == Holding && errors.Is(err, ErrIdle) {
		s.giveShare()
		return nil
	}
	if n > 0 {
		return nil
	}
	return err
}

func (s *Stream) giveShare() {
	if s.share > 0 {
		s.pool.budget.Release(s.share)
		s.share = 0
	}
}
