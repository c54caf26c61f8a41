package command

import (
	"errors"
	"slices"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// ErrQuit is how a dialect says that the client asked to close the connection.
var ErrQuit = errors.New("client quit")

var errCASNotChosen = errors.New("the write was made, but without the CAS value of flag E: the storage engine, or the leader of this group, is too old for it")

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

// checked logs err if it is a fault rather than an outcome, and returns it.
func (s *Session) checked(err error) error {
	if err != nil && !isOutcome(err) {
		s.Counts.engineErrors.Add(1)
		s.failures.Do(func() { s.Logger.Error("request failed", "client", s.Client, "error", hclog.Quote(err.Error())) })
	}
	return err
}

func isOutcome(err error) bool {
	outcomes := []error{
		store.ErrNotFound, store.ErrNotStored, store.ErrExists, store.ErrNotNumber,
		store.ErrTooLarge, store.ErrInvalid, store.ErrNotSupported, store.ErrNoSpace, store.ErrSnapshotEnded,
	}
	return slices.ContainsFunc(outcomes, func(outcome error) bool { return errors.Is(err, outcome) })
}
