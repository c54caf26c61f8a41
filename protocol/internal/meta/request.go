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
	letters [maxFlags]byte // of the flags, as they came
	count   int
	seen    uint64 // a bit for each letter from 'A'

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
	return r.has(first) && r.has(second) && bytes.IndexByte(r.letters[:], first) < bytes.IndexByte(r.letters[:], second)
}

// lifeOfNew is the expiry of an item that N creates: the later of N and T wins.
func (r *request) lifeOfNew() store.Time {
	if r.before('N', 'T') {
		return r.expiry
	}
	return r.createExpiry
}

// parse returns the reply that refuses the request, or "".
func (r *request) parse(s *command.Session, key []byte, flags [][]byte) (refusal string) {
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
		r.letters[r.count] = flag
		r.count++
	}
	r.keySize = len(key)
	if !r.has('b') {
		copy(r.keyBytes[:], key)
	} else if len(key) <= maxEncodedKey {
		n, err := base64.StdEncoding.Decode(r.keyBytes[:], key)
		if err != nil {
			return "CLIENT_ERROR error decoding key\r\n"
		}
		r.keySize = n
	}
	if r.keySize == 0 || r.keySize > store.MaxKeySize {
		return line.BadFormat
	}
	return ""
}

func (r *request) parseFlag(s *command.Session, flag byte, token []byte) (refusal string) {
	ok := true
	refusal = badToken
	switch flag {
	case 'b', 'c', 'f', 'h', 'k', 'l', 'q', 's', 't', 'u', 'v', 'x', 'I':
	case 'P', 'L': // hints for a proxy
	case 'T':
		r.expiry, ok = line.Expiry(s, token)
	case 'N':
		r.createExpiry, ok = line.Expiry(s, token)
	case 'R':
		r.refresh, ok = line.Expiry(s, token)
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
		if len(token) != 1 {
			return "CLIENT_ERROR incorrect length for M token\r\n"
		}
		r.mode = token[0]
	case 'O':
		if len(token) > maxOpaque {
			return "CLIENT_ERROR opaque token too long\r\n"
		}
		r.opaqueSize = copy(r.opaque[:], token)
	default:
		return "CLIENT_ERROR invalid flag\r\n"
	}
	if ok {
		return ""
	}
	return refusal
}

func (r *request) setOp() (store.Op, bool) {
	switch plain := r.mode == 0 || r.mode == 'S'; {
	case r.has('C') && (plain || r.mode == 'R'):
		return store.OpCAS, true
	case plain:
		return store.OpSet, true
	case r.mode == 'R':
		return store.OpReplace, true
	case r.mode == 'E':
		return store.OpAdd, true
	case r.mode == 'A':
		return store.OpAppend, true
	case r.mode == 'P':
		return store.OpPrepend, true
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
