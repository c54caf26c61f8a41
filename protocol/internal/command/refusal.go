package command

import (
	"errors"

	"github.com/cairn-kv/cairn/rangeops"
)

// Refusal is a request's own fault, whose text the client is told.
type Refusal string

func (r Refusal) Error() string { return string(r) }

// Refusals that come from the server's settings.
const (
	ErrFlushDisabled = Refusal("flush_all not allowed")
	ErrRangeLimit    = Refusal("range limit exceeded")
	ErrReadOnly      = Refusal("this user may only read")
)

// IsRefusal reports whether err is a Refusal, or is to be told as one.
func IsRefusal(err error) bool {
	_, refused := errors.AsType[Refusal](err)
	return refused || errors.Is(err, rangeops.ErrOverlap)
}

// MayChange returns ErrReadOnly unless the client may change items, or anything about the server.
func (s *Session) MayChange() error {
	if s.ReadOnly {
		return ErrReadOnly
	}
	return nil
}

// MayAsk is MayChange for the words of a stats command, most of which change nothing.
func (s *Session) MayAsk(request string) error {
	if request == "reset" || request == "detail on" || request == "detail off" {
		return s.MayChange()
	}
	return nil
}
