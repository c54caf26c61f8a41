package command

import (
	"errors"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/store"
)

// ErrQuit is how a dialect says that the client asked to close the connection.
var ErrQuit = errors.New("client quit")

// Session runs one client's commands. It tells the client's Stream which
// commits they rest on. An item that it returns is valid until the next call.
type Session struct {
	*Service
	Stream *stream.Stream
	Client string // for the log

	// RangeChanged is set when a range change has been made.
	RangeChanged bool

	counts *counterBlock
	change store.Change // here so that passing it to the engine allocates nothing
}

// NewSession returns a Session for the client on link.
func (s *Service) NewSession(link stream.Link, pool *stream.Pool, client string) *Session {
	return &Session{Service: s, Stream: stream.New(link, s.engine, pool), Client: client, counts: s.counters.pick()}
}

// Trace logs a request.
func (s *Session) Trace(request []byte) {
	const most = 512
	s.Logger.Trace("request", "client", s.Client, "command", hclog.Quote(request[:min(len(request), most)]))
}

// Get reads an item.
func (s *Session) Get(key []byte) (*store.Item, error) {
	it := s.Stream.Item()
	commit, err := s.engine.Get(key, it)
	s.Stream.Depend(commit)
	s.tally(err, getHits, getMisses)
	return it, s.checked(err)
}

// Write applies a change, and returns the resulting item.
func (s *Session) Write(c store.Change) (*store.Item, error) {
	it := s.Stream.Item()
	c.MaxSize = s.MaxItemSize
	s.change = c
	commit, err := s.engine.Write(&s.change, it)
	s.change.Value = nil // it may be a large loan that is about to be returned
	s.Stream.Depend(commit)
	s.countWrite(c.Op, err)
	return it, s.checked(err)
}

// Admit reports whether a value of this size may be stored, so that a dialect
// can refuse it before reading it.
func (s *Session) Admit(size int) bool {
	if size > s.MaxItemSize {
		s.count(storeTooLarge)
		return false
	}
	return true
}

// Flush removes every item, after a delay given as an exptime.
func (s *Session) Flush(delay int64) error {
	s.count(cmdFlush)
	if s.DisableFlush {
		return ErrFlushDisabled
	}
	commit, err := s.engine.Flush(s.Expiry(delay))
	s.Stream.Depend(commit)
	return s.checked(err)
}

func (s *Session) countWrite(op store.Op, err error) {
	switch op {
	case store.OpDelete:
		s.tally(err, deleteHits, deleteMisses)
	case store.OpIncr:
		s.tally(err, incrHits, incrMisses)
	case store.OpDecr:
		s.tally(err, decrHits, decrMisses)
	case store.OpTouch:
		s.tally(err, touchHits, touchMisses)
	case store.OpCAS:
		s.tally(err, casHits, casMisses)
		fallthrough
	default:
		s.count(cmdSet)
		switch {
		case err == nil:
			s.count(totalItems)
		case errors.Is(err, store.ErrExists):
			s.count(casBadval)
		case errors.Is(err, store.ErrTooLarge):
			s.count(storeTooLarge)
		}
	}
}

func (s *Session) tally(err error, hit, miss Counter) {
	if err == nil {
		s.count(hit)
	} else if errors.Is(err, store.ErrNotFound) {
		s.count(miss)
	}
}

// checked logs err if it is a fault rather than an outcome, and returns it.
func (s *Session) checked(err error) error {
	if err != nil && !isOutcome(err) {
		s.count(engineErrors)
		s.Logger.Error("request failed", "client", s.Client, "error", hclog.Quote(err.Error()))
	}
	return err
}

func isOutcome(err error) bool {
	for _, outcome := range [...]error{
		store.ErrNotFound, store.ErrNotStored, store.ErrExists, store.ErrNotNumber,
		store.ErrTooLarge, store.ErrInvalid, store.ErrNotSupported,
	} {
		if errors.Is(err, outcome) {
			return true
		}
	}
	return false
}
