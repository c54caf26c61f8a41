// Package forward carries writes from a follower to its leader. Single writes travel in
// bundles, and each job of several steps has a connection of its own.
//
// A request is carried out at most once. It is sent again only after
// replica.ErrNoLeader, which means that nothing was done. If it has left this site and
// no answer comes, its outcome is replica.ErrUnconfirmed.
//
// Sites of different releases share a group during an upgrade, so the names of the
// fields that travel, and the numbers of the errors, never change.
package forward

import (
	"errors"
	"time"

	"github.com/cairn-kv/cairn/store/internal/replica"
)

const retryPause = 10 * time.Millisecond

// AtLeader tries here if this site leads, and otherwise there, until one of them
// finds a leader or it is time to give up.
func AtLeader(r *replica.Replica, here func(*replica.Epoch) error, there func() error) error {
	var start time.Time
	for {
		err := replica.ErrNoLeader
		if e := r.Leading(); e != nil {
			err = here(e)
		} else if r.MayForward() {
			err = there()
		}
		if !errors.Is(err, replica.ErrNoLeader) {
			return err
		}
		if start.IsZero() {
			start = time.Now()
		}
		if r.TimedOut(start) {
			return r.NoLeader()
		}
		time.Sleep(retryPause)
	}
}

// Error is an error as it travels between sites.
type Error struct {
	Message string
	Kind    int // 1 and up, in the Sentinels
}

// Sentinels are the errors that errors.Is still finds after a journey. The list only grows.
type Sentinels []error

// Encode prepares err, which may be nil, for sending.
func (s Sentinels) Encode(err error) Error {
	if err == nil {
		return Error{}
	}
	for i, sentinel := range s {
		if errors.Is(err, sentinel) {
			return Error{err.Error(), i + 1}
		}
	}
	return Error{Message: err.Error()}
}

// Decode is the inverse of Encode.
func (s Sentinels) Decode(e Error) error {
	if e.Message == "" {
		return nil
	}
	err := rewordedError{message: e.Message}
	if e.Kind > 0 && e.Kind <= len(s) {
		err.sentinel = s[e.Kind-1]
	}
	return err
}

// rewordedError is a sentinel, or none, under another message.
type rewordedError struct {
	message  string
	sentinel error
}

func (e rewordedError) Error() string { return e.message }
func (e rewordedError) Unwrap() error { return e.sentinel }
