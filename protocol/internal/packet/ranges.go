package packet

import "encoding/binary"

// RangeHeaderSize is the length of a RangeHeader on the wire.
const RangeHeaderSize = 8

// The bits of RangeHeader.Flags.
const (
	IncludeStart = 0x01
	IncludeEnd   = 0x02

	// Summarise is Cairn's own. It asks for the last response to a change, even
	// to a quiet one, with a value of SummarySize bytes: the numbers of items
	// changed and skipped.
	Summarise = 0x80

	// Detailed and NoValues are Cairn's own too, for a read. The first asks for DetailsSize bytes of
	// extras with each item: its flags, its expiry in Unix milliseconds, and the size of its value.
	Detailed = 0x40
	NoValues = 0x20
)

// DetailsSize is the length of the extras that Detailed asks for.
const DetailsSize = 16

// TotalsSize is the length of RangeCount's value: the numbers of items, of bytes and of counters, and
// 16 bytes for the sum of those.
const TotalsSize = 40

// SummarySize is the length of the value that Summarise asks for.
const SummarySize = 16

// RangeHeader begins the body of a range request. The end key, the command's
// own extras, the start key and the value follow it.
type RangeHeader struct {
	EndSize uint16
	Flags   uint8
	Limit   uint32
}

// ParseRangeHeader reads the first RangeHeaderSize bytes of p.
func ParseRangeHeader(p []byte) RangeHeader {
	return RangeHeader{EndSize: binary.BigEndian.Uint16(p), Flags: p[3], Limit: binary.BigEndian.Uint32(p[4:])}
}

// Append appends the header to p.
func (h RangeHeader) Append(p []byte) []byte {
	return binary.BigEndian.AppendUint32(append(binary.BigEndian.AppendUint16(p, h.EndSize), 0, h.Flags), h.Limit)
}
