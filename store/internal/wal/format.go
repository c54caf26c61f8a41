package wal

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"strconv"

	"github.com/cespare/xxhash/v2"
)

// Numbers are little-endian. A segment's header is:
//
//	8  magic
//	4  the segment's number, or its low bits
//	4  the length that the file has at least, until it is sealed, or 0
//	8  salt
//	8  XXH64 of the above
//
// A record is this header and then its body. A seal is a record with no body. Whatever follows
// the seal, or the last record of the newest segment, means nothing.
//
//	4  the salt's first bytes, by which to search for records
//	4  size of the body
//	4  CRC-32C of the body
//	4  offset up to which the segment had been synced
//	8  the record's number, one more than the last; a seal has that of the record to come
//	8  time in Unix milliseconds
//	8  XXH64 of the above, the salt, and the record's offset
const (
	magic             = "cairnlog"
	segmentHeaderSize = 32
	recordHeaderSize  = 40
)

var le = binary.LittleEndian

// Checksum is the CRC-32C of p.
func Checksum(p []byte) uint32 { return crc32.Checksum(p, crc32.MakeTable(crc32.Castagnoli)) }

// Name returns the name of a segment's file.
func Name(segment uint64) string { return fmt.Sprintf("%06d", segment) }

// ParseName is the inverse of Name.
func ParseName(name string) (segment uint64, ok bool) {
	segment, err := strconv.ParseUint(name, 10, 64)
	return segment, err == nil && segment > 0 && Name(segment) == name
}

// IsSegment reports whether a file that begins with p is a segment.
func IsSegment(p []byte) bool { return bytes.HasPrefix(p, []byte(magic)) }

type segmentHeader struct {
	number, length uint32
	salt           uint64
}

func (h segmentHeader) encode() []byte {
	p := le.AppendUint64(le.AppendUint32(le.AppendUint32([]byte(magic), h.number), h.length), h.salt)
	return le.AppendUint64(p, xxhash.Sum64(p))
}

func decodeSegmentHeader(p []byte) (h segmentHeader, ok bool) {
	h = segmentHeader{le.Uint32(p[8:]), le.Uint32(p[12:]), le.Uint64(p[16:])}
	return h, string(p) == string(h.encode())
}

type recordHeader struct {
	size, sum, synced uint32
	number            uint64
	time              int64
}

func (h recordHeader) append(dst []byte, salt uint64, offset int64) []byte {
	start := len(dst)
	dst = le.AppendUint32(le.AppendUint32(le.AppendUint32(le.AppendUint32(dst, uint32(salt)), h.size), h.sum), h.synced)
	dst = le.AppendUint64(le.AppendUint64(dst, h.number), uint64(h.time))
	return le.AppendUint64(dst, headerSum(dst[start:], salt, offset))
}

func decodeRecordHeader(p []byte, salt uint64, offset int64) (h recordHeader, ok bool) {
	h = recordHeader{le.Uint32(p[4:]), le.Uint32(p[8:]), le.Uint32(p[12:]), le.Uint64(p[16:]), int64(le.Uint64(p[24:]))}
	return h, le.Uint64(p[32:]) == headerSum(p[:32], salt, offset)
}

func headerSum(fields []byte, salt uint64, offset int64) uint64 {
	var buffer [48]byte
	return xxhash.Sum64(le.AppendUint64(le.AppendUint64(append(buffer[:0], fields...), salt), uint64(offset)))
}
