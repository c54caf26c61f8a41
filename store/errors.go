package store

import (
	"errors"
	"fmt"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/replica"
	"github.com/cairn-kv/cairn/store/internal/space"
)

// The outcomes of a request that did not take effect. Any other error is a
// fault in the engine.
var (
	// ErrNotFound means that the key has no live item.
	ErrNotFound = errors.New("item not found")

	// ErrExists means that the item's CAS value is not the one given.
	ErrExists = errors.New("item has changed since it was read")

	// ErrNotStored means that an add found an item, or that a replace, append
	// or prepend found none.
	ErrNotStored = errors.New("item not stored")

	// ErrHeld means that the key is held by a delete. It is also ErrNotStored.
	ErrHeld = fmt.Errorf("%w: the key is held", ErrNotStored)

	// ErrNotNumber means that arithmetic met a value that is not a decimal
	// 64-bit unsigned number.
	ErrNotNumber = errors.New("value is not a number")

	// ErrTooLarge means that the value would pass the size limit.
	ErrTooLarge = errors.New("value is too large")

	// ErrInvalid means that the key's length, the operation or its offset is not valid.
	ErrInvalid = errors.New("invalid key or operation")

	// ErrNoSpace means that the disk or its cap is full. It comes wrapped, with
	// the reason. Reads and deletes still work.
	ErrNoSpace = space.ErrNoSpace

	// ErrNotSupported means that the engine cannot do what was asked.
	ErrNotSupported = errors.New("not supported by this storage engine")
)

// The failures of a Member.
var (
	// ErrNoLeader means that the request was not carried out, because no leader is
	// in touch with both this site and a majority.
	ErrNoLeader = replica.ErrNoLeader

	// ErrUnconfirmed means that the leader was lost in the middle of a write. It
	// comes wrapped. The write is made once or not at all.
	ErrUnconfirmed = replica.ErrUnconfirmed
)

var (
	// ErrClosed is returned by a DB after Close.
	ErrClosed = datadir.ErrClosed

	// ErrDamaged is wrapped by every error about a damaged or missing file. Repair is the way back.
	ErrDamaged = damage.ErrDamaged

	// ErrSnapshotEnded is returned by the scans of a Snapshot that held room which writes needed.
	ErrSnapshotEnded = errors.New("the range read was ended, because it held disk space that writes need: read faster, or in smaller ranges")

	// ErrLocked is wrapped by Open when the directory is already open.
	ErrLocked = disk.ErrLocked

	// ErrNewerFormat is wrapped by Open when a later release wrote the
	// directory. Open has not touched it.
	ErrNewerFormat = datadir.ErrNewerFormat
)
