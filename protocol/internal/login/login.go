// Package login is all that a connection can reach before it has authenticated.
// It has no access to items, and reads only requests that fit a small buffer.
package login

import (
	"bytes"
	"errors"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/line"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
)

const (
	maxRequest  = 2 << 10
	maxRequests = 16
	maxFailures = 3
)

var errRefused = errors.New("not authenticated")

// gate is one connection's attempt to log in.
type gate struct {
	stream   *stream.Stream
	check    func(user, password []byte) bool
	failures int
}

// Run answers requests until check accepts a user and password. It returns the
// connection's first byte, which tells its dialect.
func Run(s *stream.Stream, check func(user, password []byte) bool) (first byte, err error) {
	s.KeepSmall = true
	defer func() { s.KeepSmall = false }()
	g := gate{stream: s, check: check}
	for i := 0; i < maxRequests && g.failures < maxFailures; i++ {
		next, err := s.Next()
		if err != nil {
			return 0, err
		}
		if i == 0 {
			first = next
		}
		serve := g.text
		if first == packet.MagicRequest {
			serve = g.binary
		}
		passed, err := serve()
		if passed || err != nil {
			return first, err
		}
	}
	return 0, errRefused
}

// text takes memcached's form: a set of any key, with "<user> <password>" as its data.
func (g *gate) text() (passed bool, err error) {
	const refusal = "CLIENT_ERROR unauthenticated\r\n"
	s := g.stream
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
			return false, errRefused
		}
		s.WriteString(refusal)
		return false, nil
	}
	size, ok := line.Uint(words[4], maxRequest)
	if !ok {
		s.WriteString(refusal)
		return false, errRefused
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
	if g.check(user, password) {
		s.WriteString("STORED\r\n")
		return true, nil
	}
	g.failures++
	s.WriteString("CLIENT_ERROR authentication failure\r\n")
	return false, nil
}

// binary takes SASL PLAIN, and the requests that clients make on the way to it.
func (g *gate) binary() (passed bool, err error) {
	head, err := g.stream.Take(packet.HeaderSize)
	if err != nil {
		return false, err
	}
	h := packet.ParseHeader(head)
	respond := func(status packet.Status, value string) {
		r := packet.Header{Magic: packet.MagicResponse, Opcode: h.Opcode, Status: status, Opaque: h.Opaque, BodySize: uint32(len(value))}
		g.stream.Write(append(r.Append(nil), value...))
	}
	const failure = "Auth failure."
	if h.Magic != packet.MagicRequest || h.ValueSize() < 0 || h.BodySize > maxRequest {
		respond(packet.Denied, failure)
		return false, errRefused
	}
	body, err := g.stream.Take(int(h.BodySize))
	if err != nil {
		return false, err
	}
	switch h.Opcode {
	case packet.Version:
		respond(packet.OK, command.ProtocolVersion)
	case packet.SASLList:
		respond(packet.OK, "PLAIN")
	case packet.SASLAuth:
		_, mechanism, message := h.SplitBody(body)
		// The first part names someone to act as, which means nothing here.
		parts := bytes.SplitN(message, []byte{0}, 3)
		if string(mechanism) == "PLAIN" && len(parts) == 3 {
			if g.check(parts[1], parts[2]) {
				respond(packet.OK, "Authenticated")
				return true, nil
			}
			g.failures++
		}
		respond(packet.Denied, failure)
	default:
		respond(packet.Denied, failure)
		return false, errRefused
	}
	return false, nil
}
