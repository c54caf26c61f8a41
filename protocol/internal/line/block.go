package line

import (
	"errors"
	"math"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
)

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
	if !s.Admit(int(size)) {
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
	if !ok || s.Discard(int64(size)) != nil {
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
