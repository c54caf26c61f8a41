package command

import (
	"errors"

	"github.com/cairn-kv/cairn/store"
)

// SetFailed is told the error of a request that is a set in its dialect, whatever its Op.
// It calls DropOld if that means that the store could not take the value.
func (s *Session) SetFailed(key []byte, err error) {
	if errors.Is(err, store.ErrNoSpace) || errors.Is(err, store.ErrDamaged) {
		s.DropOld(key)
	}
}

// DropOld removes the item that a refused set was meant to replace, if the store evicts.
// The clients of a cache seldom look at the reply to a set, and would go on reading that item.
func (s *Session) DropOld(key []byte) {
	if store.ValidKey(key) && s.evicts() && !s.isWildcard(key) {
		// The client is told of the refusal in any case, and write logs a fault.
		_, _ = s.write(store.Change{Op: store.OpDelete, Key: key, SkipValue: true})
	}
}
