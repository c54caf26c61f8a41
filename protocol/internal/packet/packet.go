// Package packet is the framing of today's binary protocol, for the server's
// dialect and the client. docs/binary.md specifies it.
package packet

import "encoding/binary"

// The first byte of a packet.
const (
	MagicRequest  = 0x80
	MagicResponse = 0x81
)

// HeaderSize is the length of a Header on the wire. The extras, the key and the
// value follow it.
const HeaderSize = 24

// Opcode names a command.
type Opcode uint8

// The opcodes. A name that ends in Q is a quiet form.
const (
	Get        Opcode = 0x00
	Set        Opcode = 0x01
	Add        Opcode = 0x02
	Replace    Opcode = 0x03
	Delete     Opcode = 0x04
	Increment  Opcode = 0x05
	Decrement  Opcode = 0x06
	Quit       Opcode = 0x07
	Flush      Opcode = 0x08
	GetQ       Opcode = 0x09
	Noop       Opcode = 0x0a
	Version    Opcode = 0x0b
	GetK       Opcode = 0x0c
	GetKQ      Opcode = 0x0d
	Append     Opcode = 0x0e
	Prepend    Opcode = 0x0f
	Stat       Opcode = 0x10
	SetQ       Opcode = 0x11
	AddQ       Opcode = 0x12
	ReplaceQ   Opcode = 0x13
	DeleteQ    Opcode = 0x14
	IncrementQ Opcode = 0x15
	DecrementQ Opcode = 0x16
	QuitQ      Opcode = 0x17
	FlushQ     Opcode = 0x18
	AppendQ    Opcode = 0x19
	PrependQ   Opcode = 0x1a
	Touch      Opcode = 0x1c
	GAT        Opcode = 0x1d
	GATQ       Opcode = 0x1e
	SASLList   Opcode = 0x20
	SASLAuth   Opcode = 0x21
	GATK       Opcode = 0x23
	GATKQ      Opcode = 0x24

	RangeGet        Opcode = 0x30
	RangeSet        Opcode = 0x31
	RangeSetQ       Opcode = 0x32
	RangeAppend     Opcode = 0x33
	RangeAppendQ    Opcode = 0x34
	RangePrepend    Opcode = 0x35
	RangePrependQ   Opcode = 0x36
	RangeDelete     Opcode = 0x37
	RangeDeleteQ    Opcode = 0x38
	RangeIncrement  Opcode = 0x39
	RangeIncrementQ Opcode = 0x3a
	RangeDecrement  Opcode = 0x3b
	RangeDecrementQ Opcode = 0x3c

	// These are Cairn's own.
	RangeGetReverse Opcode = 0x70
	RangeCount      Opcode = 0x71
	RangeReset      Opcode = 0x72
	RangeResetQ     Opcode = 0x73
	RangeTouch      Opcode = 0x74
	RangeTouchQ     Opcode = 0x75
	RangeDrain      Opcode = 0x76
)

// Status is the outcome in a response.
type Status uint16

// The statuses.
const (
	OK             Status = 0x00
	NotFound       Status = 0x01
	Exists         Status = 0x02
	TooLarge       Status = 0x03
	Invalid        Status = 0x04
	NotStored      Status = 0x05
	NotNumber      Status = 0x06
	Denied         Status = 0x20
	UnknownCommand Status = 0x81
	NoSpace        Status = 0x82
	NotSupported   Status = 0x83
	Internal       Status = 0x84
)

// NoCreate is the expiry of an increment that leaves a missing item missing.
const NoCreate = 0xffffffff

// Header begins every packet.
type Header struct {
	Magic      byte
	Opcode     Opcode
	KeySize    uint16
	ExtrasSize uint8
	Status     Status // in a response
	BodySize   uint32 // extras, key and value
	Opaque     uint32 // copied from the request to its responses
	CAS        uint64
}

// ParseHeader reads the first HeaderSize bytes of p.
func ParseHeader(p []byte) Header {
	return Header{
		Magic:      p[0],
		Opcode:     Opcode(p[1]),
		KeySize:    binary.BigEndian.Uint16(p[2:]),
		ExtrasSize: p[4],
		Status:     Status(binary.BigEndian.Uint16(p[6:])),
		BodySize:   binary.BigEndian.Uint32(p[8:]),
		Opaque:     binary.BigEndian.Uint32(p[12:]),
		CAS:        binary.BigEndian.Uint64(p[16:]),
	}
}

// Append appends the header to p.
func (h Header) Append(p []byte) []byte {
	p = binary.BigEndian.AppendUint16(append(p, h.Magic, byte(h.Opcode)), h.KeySize)
	p = binary.BigEndian.AppendUint16(append(p, h.ExtrasSize, 0), uint16(h.Status))
	p = binary.BigEndian.AppendUint32(p, h.BodySize)
	p = binary.BigEndian.AppendUint32(p, h.Opaque)
	return binary.BigEndian.AppendUint64(p, h.CAS)
}

// ValueSize is negative if the header's lengths disagree.
func (h Header) ValueSize() int64 { return int64(h.BodySize) - int64(h.KeySize) - int64(h.ExtrasSize) }

// SplitBody cuts a packet's body into its three parts.
func (h Header) SplitBody(body []byte) (extras, key, value []byte) {
	valueAt := int(h.ExtrasSize) + int(h.KeySize)
	return body[:h.ExtrasSize], body[h.ExtrasSize:valueAt], body[valueAt:]
}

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
	p = binary.BigEndian.AppendUint16(p, h.EndSize)
	return binary.BigEndian.AppendUint32(append(p, 0, h.Flags), h.Limit)
}
