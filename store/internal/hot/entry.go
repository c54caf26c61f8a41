package hot

import "encoding/binary"

// Offsets of an entry's fields. The record follows the key. Padding at the end
// of the ring has only the first two, which fit the smallest possible gap.
const (
	spanAt      = 0  // uint32: bytes the entry occupies
	marksAt     = 4  // uint8
	keyLenAt    = 5  // uint8
	hashAt      = 8  // uint32
	recordLenAt = 12 // uint32
	commitAt    = 16 // uint64
	accessedAt  = 24 // uint32
	keyAt       = 28

	alignment = 8
)

const (
	markLive = 1 << iota
	markUsed
	markFetched
)

// Entry is a view of one cached record.
type Entry []byte

// Record returns the bytes given to Put.
func (e Entry) Record() []byte {
	start := keyAt + int(e[keyLenAt])
	return e[start : start+int(binary.LittleEndian.Uint32(e[recordLenAt:]))]
}

// Meta returns what is kept beside the record.
func (e Entry) Meta() Meta {
	return Meta{
		Commit:   binary.LittleEndian.Uint64(e[commitAt:]),
		Accessed: binary.LittleEndian.Uint32(e[accessedAt:]),
		Fetched:  e[marksAt]&markFetched != 0,
	}
}

// Fetch records a use at the given Unix time, which protects the entry from
// its next eviction.
func (e Entry) Fetch(now uint32) {
	e[marksAt] |= markUsed | markFetched
	binary.LittleEndian.PutUint32(e[accessedAt:], now)
}

func (e Entry) span() int    { return int(binary.LittleEndian.Uint32(e[spanAt:])) }
func (e Entry) hash() uint32 { return binary.LittleEndian.Uint32(e[hashAt:]) }
func (e Entry) key() []byte  { return e[keyAt : keyAt+int(e[keyLenAt])] }

func (e Entry) initPadding() {
	binary.LittleEndian.PutUint32(e[spanAt:], uint32(len(e)))
	e[marksAt] = 0
}

func (e Entry) init(key []byte, hash uint32) {
	binary.LittleEndian.PutUint32(e[spanAt:], uint32(len(e)))
	binary.LittleEndian.PutUint32(e[hashAt:], hash)
	e[keyLenAt] = byte(len(key))
	copy(e[keyAt:], key)
}

func (e Entry) fill(header, data []byte, m Meta) {
	e[marksAt] = markLive
	if m.Fetched {
		e[marksAt] |= markFetched
	}
	binary.LittleEndian.PutUint32(e[recordLenAt:], uint32(len(header)+len(data)))
	binary.LittleEndian.PutUint64(e[commitAt:], m.Commit)
	binary.LittleEndian.PutUint32(e[accessedAt:], m.Accessed)
	record := e.Record()
	copy(record[copy(record, header):], data)
}

func align(n int) int { return (n + alignment - 1) &^ (alignment - 1) }
