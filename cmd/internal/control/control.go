// Package control is how commands on the same machine reach a running server:
// HTTP over a socket in its data directory, which only its owner can open.
// Nothing here is reachable from the network, and no request names a path.
package control

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"syscall"

	"github.com/cairn-kv/cairn/store"
)

const (
	// socketDir keeps the socket private whatever the mode of the data directory,
	// and from the moment that it exists.
	socketDir  = "control"
	socketName = "socket"

	checkpointPath = "/checkpoint"
	backupDonePath = "/backup-done"
	clusterPath    = "/cluster/"
)

// withSocketPath calls fn with a path to the socket that is short enough to bind
// or dial, however long the directory's.
func withSocketPath(dataDir string, fn func(path string) error) error {
	dir := filepath.Join(dataDir, socketDir)
	path := filepath.Join(dir, socketName)
	if path[0] == '@' {
		path = "./" + path // not an abstract socket
	}
	if len(path) < len(syscall.RawSockaddrUnix{}.Path) {
		return fn(path)
	}
	f, err := os.Open(dir)
	if err != nil {
		return err
	}
	return errors.Join(fn(fmt.Sprintf("/proc/self/fd/%d/%s", f.Fd(), socketName)), f.Close())
}

// Action is one that a site of a group can be asked to take.
type Action string

// The actions.
const (
	Status   Action = "status"
	Remove   Action = "remove"
	Transfer Action = "transfer"
	Promote  Action = "promote"
	Demote   Action = "demote"
	Seize    Action = "seize"

	verify Action = "verify"
)

// GroupStatus is how a group stands.
type GroupStatus struct {
	store.GroupStatus

	// RangeChanges describes those that have begun and not finished.
	RangeChanges []string `json:"unfinished_range_changes,omitempty"`

	// Unsure is set if the site could not catch up, so that there may be others.
	Unsure bool `json:"range_changes_unknown,omitempty"`
}
