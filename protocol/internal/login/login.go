// Package login is all that a connection can reach before it has authenticated.
// It has no access to items, and reads only requests that fit a small buffer.
package login

import (
	"bytes"
	"errors"

	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
)

const (
	maxRequest  = 2 << 10
	maxRequests = 16
	maxFailures = 3
)

// ErrRefused ends a connection that has not authenticated.
var ErrRefused = errors.New("not authenticated")

// Gate is one connection's way in.
type Gate struct {
	Stream  *stream.Stream
	Check   func(user, password []byte) bool
	Version string

	failures int
}

// Pass answers requests until one authenticates the connection.
func (g *Gate) Pass(binary bool) error {
	serve := g.text
	if binary {
		serve = g.binary
	}
	for i := 0; i < maxRequests && g.failures < maxFailures; i++ {
		if _, err := g.Stream.Next(); err != nil {
			return err
		}
		if passed, err := serve(); passed || err != nil {
			return err
		}
	}
	return ErrRefused
}

func (g *Gate) check(user, password []byte) bool {
	passed := g.Check(user, password)
	if !passed {
		g.failures++
	}
	return passed
}

// text takes memcached's form: a set of any key, with "<user> <password>" as its data.
func (g *Gate) text() (passed bool, err error) {
	const refusal = "CLIENT_ERROR unauthenticated\r\n"
	s := g.Stream
	request, err := s.Line(maxRequest)
	if errors.Is(err, stream.ErrLongLine) {
		s.WriteString(refusal)
	}
	if err != nil {
		return false, err
	}
	words := line.Split(make([][]byte, 0, 5), request)
	if len(words) < 5 || string(words[0]) != "set" {
		if line.IsHTTP(request) {
			return false, ErrRefused
		}
		s.WriteString(refusal)
		return false, nil
	}
	size, ok := line.Uint(words[4], maxRequest)
	if !ok {
		s.WriteString(refusal)
		return false, ErrRefused
	}
	data, err := s.Take(int(size) + 2)
	if err != nil {
		return false, err
	}
	data, ok = bytes.CutSuffix(data, []byte("\r\n"))
	if !ok {
		s.WriteString(line.BadChunk)
		return false, stream.ErrOutOfStep
	}
	user, password, _ := bytes.Cut(data, []byte(" "))
	if passed = g.check(user, password); passed {
		s.WriteString("STORED\r\n")
	} else {
		s.WriteString("CLIENT_ERROR authentication failure\r\n")
	}
	return passed, nil
}

// binary takes SASL PLAIN, and the requests that clients make on the way to it.
func (g *Gate) binary() (passed bool, err error) {
	head, err := g.Stream.Take(packet.HeaderSize)
	if err != nil {
		return false, err
	}
	h := packet.ParseHeader(head)
	respond := func(status packet.Status, value string) {
		r := packet.Header{Magic: packet.MagicResponse, Opcode: h.Opcode, Status: status, Opaque: h.Opaque, BodySize: uint32(len(value))}
		g.Stream.Write(append(r.Append(nil), value...))
	}
	const failure = "Auth failure."
	if h.Magic != packet.MagicRequest || h.ValueSize() < 0 || h.BodySize > maxRequest {
		respond(packet.Denied, failure)
		return false, ErrRefused
	}
	body, err := g.Stream.Take(int(h.BodySize))
	if err != nil {
		return false, err
	}
	switch h.Opcode {
	case packet.Version:
		respond(packet.OK, g.Version)
	case packet.SASLList:
		respond(packet.OK, "PLAIN")
	case packet.SASLAuth:
		mechanism, message := body[h.ExtrasSize:][:h.KeySize], body[int(h.ExtrasSize)+int(h.KeySize):]
		// The first part names someone to act as, which means nothing here.
		parts := bytes.SplitN(message, []byte{0}, 3)
		if passed = string(mechanism) == "PLAIN" && len(parts) == 3 && g.check(parts[1], parts[2]); passed {
			respond(packet.OK, "Authenticated")
		} else {
			respond(packet.Denied, failure)
		}
	default:
		respond(packet.Denied, failure)
		return false, ErrRefused
	}
	return passed, nil
}
