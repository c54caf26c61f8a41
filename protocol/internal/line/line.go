// Package line holds what the line-based dialects share: words, numbers, data
// blocks, error replies, and the search for keys that are about to be read.
package line

import (
	"bytes"
	"errors"
	"math"
	"slices"
	"strings"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/store"
)

// Replies that more than one dialect gives.
const (
	Unknown   = "ERROR\r\n"
	BadFormat = "CLIENT_ERROR bad command line format\r\n"
	BadChunk  = "CLIENT_ERROR bad data chunk\r\n"
	TooLarge  = "SERVER_ERROR object too large for cache\r\n"
)

// Cut returns the first word of p, which is empty if there is none, and what
// follows it. Only spaces separate words.
func Cut(p []byte) (word, rest []byte) {
	for len(p) > 0 && p[0] == ' ' {
		p = p[1:]
	}
	if i := bytes.IndexByte(p, ' '); i >= 0 {
		return p[:i], p[i:]
	}
	return p, nil
}

// Split appends p's words to words until it is full.
func Split(words [][]byte, p []byte) [][]byte {
	for word, rest := Cut(p); len(word) > 0 && len(words) < cap(words); word, rest = Cut(rest) {
		words = append(words, word)
	}
	return words
}

// Uint parses a decimal number of at most limit.
func Uint(word []byte, limit uint64) (n uint64, ok bool) {
	if len(word) > 0 && word[0] == '+' {
		word = word[1:]
	}
	for _, b := range word {
		d := uint64(b - '0')
		if d > 9 || n > math.MaxUint64/10 || n*10+d < n*10 {
			return 0, false
		}
		n = n*10 + d
	}
	return n, len(word) > 0 && n <= limit
}

// Uint64 parses any unsigned 64-bit number.
func Uint64(word []byte) (uint64, bool) { return Uint(word, math.MaxUint64) }

// Uint32 parses any unsigned 32-bit number.
func Uint32(word []byte) (uint32, bool) {
	n, ok := Uint(word, math.MaxUint32)
	return uint32(n), ok
}

// Int parses a signed 64-bit number.
func Int(word []byte) (int64, bool) {
	if len(word) > 1 && word[0] == '-' && word[1] != '+' {
		n, ok := Uint(word[1:], math.MaxInt64)
		return -int64(n), ok
	}
	n, ok := Uint(word, math.MaxInt64)
	return int64(n), ok
}

// Expiry parses an expiry time. Some clients print a negative one as an unsigned
// 32-bit number, so the last 30 days below 2^32 are negative too.
func Expiry(s *command.Session, word []byte) (store.Time, bool) {
	const wrap, thirtyDays = 1 << 32, 30 * 24 * 60 * 60
	n, ok := Int(word)
	if n >= wrap-thirtyDays && n < wrap {
		n -= wrap
	}
	return s.Expiry(n), ok
}

// Listable reports whether a key can stand in a line without breaking it. Keys
// stored through a binary-safe dialect may not.
func Listable(key []byte) bool {
	return !slices.ContainsFunc(key, func(b byte) bool { return b == ' ' || b == '\r' || b == '\n' || b == 0 })
}

// IsHTTP reports whether a line that is no command is the first of an HTTP request. A web page
// can make a browser send one here, with commands as its body, so it must end the connection.
func IsHTTP(request []byte) bool {
	request = bytes.Trim(request, " ")
	i := bytes.LastIndexByte(request, ' ')
	return i >= 0 && bytes.HasPrefix(request[i+1:], []byte("HTTP/"))
}

// Failure returns the reply for an error that is not one of a command's
// ordinary outcomes.
func Failure(err error) string {
	switch {
	case command.IsRefusal(err):
		return "CLIENT_ERROR " + err.Error() + "\r\n"
	case errors.Is(err, store.ErrNotNumber):
		return "CLIENT_ERROR cannot increment or decrement non-numeric value\r\n"
	case errors.Is(err, store.ErrTooLarge):
		return TooLarge
	case errors.Is(err, store.ErrInvalid):
		return BadFormat
	}
	return "SERVER_ERROR " + strings.Map(blankControl, err.Error()) + "\r\n"
}

func blankControl(r rune) rune {
	if r < ' ' || r == 0x7f {
		return ' '
	}
	return r
}

const maxBlock = math.MaxInt32 - 2

// ReadBlock reads a data block of the size that sizeWord gives. If it cannot,
// it passes the reason to refuse and returns false. The connection may go on
// unless there is an error too. setKey is the key of a set, and otherwise nil.
func ReadBlock(s *command.Session, sizeWord, setKey []byte, refuse func(reply string)) (data []byte, ok bool, err error) {
	size, ok := Uint(sizeWord, maxBlock)
	if !ok {
		refuse(BadFormat)
		return nil, false, stream.ErrOutOfStep
	}
	if !s.Fits(int64(size)) {
		s.DropOld(setKey)
		refuse(TooLarge)
		return nil, false, DropBlock(s.Stream, sizeWord)
	}
	data, err = block(s.Stream, int(size))
	if errors.Is(err, stream.ErrOutOfStep) {
		refuse(BadChunk)
	}
	return data, err == nil, err
}

// DropBlock passes over the data block of a request that has had its answer.
func DropBlock(s *stream.Stream, sizeWord []byte) error {
	size, ok := Uint(sizeWord, maxBlock)
	if !ok {
		return stream.ErrOutOfStep
	}
	if err := s.Discard(int64(size)); err != nil {
		return stream.ErrOutOfStep
	}
	if _, err := block(s, 0); err != nil {
		return stream.ErrOutOfStep
	}
	return nil
}

// block reads data and its "\r\n". Without those the declared size was wrong.
func block(s *stream.Stream, size int) ([]byte, error) {
	p, err := s.Take(size + 2)
	if err != nil {
		return nil, err
	}
	if p[size] != '\r' || p[size+1] != '\n' {
		return nil, stream.ErrOutOfStep
	}
	return p[:size:size], nil
}

// LookAhead is called before key is read. It hints at that key, at the rest of
// its line, and at the keys of the gets that follow in the input.
func LookAhead(s *command.Session, key, rest []byte) {
	if s.Lookahead.Due() {
		addKeys(&s.Lookahead, key, rest, s.Stream.Buffered())
		s.Lookahead.Send()
	}
}

func addKeys(l *command.Lookahead, key, rest, input []byte) {
	for {
		for ; len(key) > 0; key, rest = Cut(rest) {
			if !l.Add(key) {
				return
			}
		}
		end := bytes.IndexByte(input, '\n')
		if end < 1 {
			return
		}
		var name []byte
		name, rest = Cut(input[:end-1])
		key, rest = Cut(rest)
		input = input[end+1:]
		switch string(name) {
		case "get", "gets":
		case "mg":
			rest = nil
		default:
			return
		}
	}
}
