package protocol

import (
	"github.com/cairn-kv/cairn/protocol/internal/binary"
	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/draft"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/protocol/internal/text"
)

type dialect interface {
	// Serve reads one request and answers it. An error ends the connection.
	Serve() error

	// Fail answers the latest request with a server error.
	Fail(err error)
}

// speaker picks a session's dialects, and makes each when it is first needed.
type speaker struct {
	session      *command.Session
	draft        bool
	text, binary dialect
}

// dialectFor returns the dialect of a connection or datagram that begins with
// the given byte.
func (s *speaker) dialectFor(first byte) dialect {
	switch {
	case s.draft:
		return draft.New(s.session)
	case first == packet.MagicRequest:
		if s.binary == nil {
			s.binary = binary.New(s.session)
		}
		return s.binary
	}
	if s.text == nil {
		s.text = text.New(s.session)
	}
	return s.text
}
