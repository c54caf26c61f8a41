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
func AtLeader(r *replica.Replica, here func(*replica.Epoch) error, there func() error) (err error) {
	var start time.Time
	for {
		if e := r.Leading(); e != nil {
			err = here(e)
		} else if err = replica.ErrNoLeader; r.MayForward() {
			err = there()
		}
		if !errors.Is(err, replica.ErrNoLeader) {
			return err
		}
		if start.IsZero() {
			start = time.Now()
		}
		if r.OutOfPatience(start) {
			return r.NoLeader()
		}
		time.Sleep(retryPause)
	}
}
