package meta

import (
	"bytes"
	"encoding/base64"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/store"
)

const (
	maxFlags  = 20
	maxOpaque = 32

	// Base64 may hold the longest key.
	maxEncodedKey = (store.MaxKeySize + 2) / 3 * 4

	badToken = "CLIENT_ERROR bad token in command line format\r\n"
)

// request is a parsed command line. It points into no buffer, so it outlasts
// the reading of a data block. Any command accepts any known flag, and ignores
// those that it has no use for.
type request struct {
	flagSet
	keyBytes [maxEncodedKey / 4 * 3]byte
	keySize  int
	opaque   [maxOpaque]byte
}

type flagSet struct {
	order [maxFlags]byte
	count int
	seen  uint64 // a bit for each letter from 'A'

	opaqueSize   int
	mode         byte
	flags        uint32
	cas          uint64
	newCAS       uint64 // E
	delta        uint64
	initial      uint64
	expiry       store.Time // T
	createExpiry store.Time // N
	refresh      store.Time // R
}

func (r *request) key() []byte        { return r.keyBytes[:r.keySize] }
func (r *request) has(flag byte) bool { return r.seen>>(flag-'A')&1 != 0 }

// before reports whether both flags are there, in this order.
func (r *request) before(first, second byte) bool {
	return r.has(first) && r.has(second) && bytes.IndexByte(r.order[:], first) < bytes.IndexByte(r.order[:], second)
}

// lifeOfNew is the expiry of an item that N creates: the later of N and T wins.
func (r *request) lifeOfNew() store.Time {
	if r.before('N', 'T') {
		return r.expiry
	}
	return r.createExpiry
}

// parse returns the reply that refuses the request, or "".
func (r *request) parse(s *command.Service, key []byte, flags [][]byte) (refusal string) {
	r.flagSet = flagSet{delta: 1}
	if len(flags) > maxFlags {
		return "CLIENT_ERROR options flags too long\r\n"
	}
	for _, word := range flags {
		flag := word[0]
		if r.has(flag) {
			return "CLIENT_ERROR duplicate flag\r\n"
		}
		if refusal := r.parseFlag(s, flag, word[1:]); refusal != "" {
			return refusal
		}
		r.seen |= 1 << (flag - 'A')
		r.order[r.count] = flag
		r.count++
	}
	r.keySize = len(key)
	if !r.has('b') {
		copy(r.keyBytes[:], key)
	} else if len(key) <= maxEncodedKey {
		var err error
		if r.keySize, err = base64.StdEncoding.Decode(r.keyBytes[:], key); err != nil {
			return "CLIENT_ERROR error decoding key\r\n"
		}
	}
	if r.keySize == 0 || r.keySize > store.MaxKeySize {
		return line.BadFormat
	}
	return ""
}

func (r *request) parseFlag(s *command.Service, flag byte, token []byte) (refusal string) {
	ok := true
	refusal = badToken
	switch flag {
	case 'b', 'c', 'f', 'h', 'k', 'l', 'q', 's', 't', 'u', 'v', 'x', 'I':
	case 'P', 'L': // hints for a proxy
	case 'T':
		r.expiry, ok = parseTime(s, token)
	case 'N':
		r.createExpiry, ok = parseTime(s, token)
	case 'R':
		r.refresh, ok = parseTime(s, token)
	case 'C':
		r.cas, ok = line.Uint64(token)
	case 'E':
		r.newCAS, ok = line.Uint64(token)
	case 'F':
		r.flags, ok = line.Uint32(token)
		refusal = line.BadFormat
	case 'D':
		r.delta, ok = line.Uint64(token)
		refusal = "CLIENT_ERROR invalid numeric delta value\r\n"
	case 'J':
		r.initial, ok = line.Uint64(token)
		refusal = "CLIENT_ERROR invalid numeric initial value\r\n"
	case 'M':
		if ok = len(token) == 1; ok {
			r.mode = token[0]
		}
		refusal = "CLIENT_ERROR incorrect length for M token\r\n"
	case 'O':
		r.opaqueSize, ok = copy(r.opaque[:], token), len(token) <= maxOpaque
		refusal = "CLIENT_ERROR opaque token too long\r\n"
	default:
		return "CLIENT_ERROR invalid flag\r\n"
	}
	if ok {
		return ""
	}
	return refusal
}

func parseTime(s *command.Service, token []byte) (store.Time, bool) {
	exptime, ok := line.Exptime(token)
	return s.Expiry(exptime), ok
}

func (r *request) setOp() (store.Op, bool) {
	switch r.mode {
	case 'E':
		return store.OpAdd, true
	case 'A':
		return store.OpAppend, true
	case 'P':
		return store.OpPrepend, true
	case 0, 'S', 'R':
		if r.has('C') {
			return store.OpCAS, true
		}
		if r.mode == 'R' {
			return store.OpReplace, true
		}
		return store.OpSet, true
	}
	return 0, false
}

func (r *request) countOp() (store.Op, bool) {
	switch r.mode {
	case 0, 'I', '+':
		return store.OpIncr, true
	case 'D', '-':
		return store.OpDecr, true
	}
	return 0, false
}
