package command

import (
	"encoding/binary"
	"math"

	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/store"
)

// NoSuchCAS is a CAS value that no engine issues, for a comparison that must fail. A
// client may choose it, so it must be given as the Version too.
const NoSuchCAS = math.MaxUint64

// ExpiryAt reads the 32-bit exptime of the binary dialects.
func (s *Service) ExpiryAt(extras []byte) store.Time {
	return s.Expiry(int64(binary.BigEndian.Uint32(extras)))
}

// Counting reads the extras that both binary dialects give an increment: the
// delta, and the value and expiry of an item to create.
func (s *Service) Counting(c *store.Change, extras []byte) {
	c.Delta, c.Initial = binary.BigEndian.Uint64(extras), binary.BigEndian.Uint64(extras[8:])
	c.Create, c.CreateExpiry = binary.BigEndian.Uint32(extras[16:]) != packet.NoCreate, s.ExpiryAt(extras[16:])
}
