package protocol

import (
	"errors"
	"fmt"
	"net"

	"github.com/cairn-kv/cairn/protocol/internal/command"
)

// A UDP reply may be this much longer than the largest item. It is built whole
// before it is sent, because its first datagram says how many there are.
const (
	udpReplySlack = 64 << 10
	errorReserve  = 1 << 10 // for the error that replaces an overlong reply
)

var errReplyTooLong = errors.New("reply too long for UDP")

// exchange answers one datagram at a time. It is the stream.Link of its session.
type exchange struct {
	speaker
	payloadReader
	conn  net.PacketConn
	limit int

	reply []byte
	frame [frameSize]byte
}

func (s *Server) newExchange(pc net.PacketConn) *exchange {
	x := &exchange{conn: pc, limit: min(s.service.MaxItemSize+udpReplySlack, maxFramed-errorReserve)}
	x.session = s.service.NewSession(x, s.pool, "udp")
	return x
}

func (x *exchange) answer(d datagram) {
	id, request, ok := parseFrame(d.payload)
	if !ok {
		x.session.Count(command.UDPDropped, 1)
		return
	}
	x.request, x.reply = request, x.reply[:0]
	if x.converse() {
		err := sendFrames(id, x.reply, &x.frame, func(frame []byte) error {
			n, err := x.conn.WriteTo(frame, d.from)
			x.session.Count(command.BytesWritten, n)
			return err
		})
		if err != nil {
			x.session.Logger.Debug("cannot send a UDP reply", "client", d.from.String(), "error", err)
		}
	}
	x.session.Stream.Reset()
	if cap(x.reply) > udpReplySlack {
		x.reply = nil
	}
}

// converse runs the datagram's requests, and reports whether x.reply may be sent.
func (x *exchange) converse() bool {
	s := x.session.Stream
	d := x.dialectFor(x.request[0])
	for {
		_, err := s.Next()
		start := len(x.reply) + s.Unsent()
		x.session.Changed = false
		if err == nil {
			err = d.Serve()
		}
		// Flush as soon as the limit is passed, to know which request did it.
		if err == nil && s.Err() == nil && len(x.reply)+s.Unsent() <= x.limit {
			continue
		}
		if err := s.Flush(); !errors.Is(err, errReplyTooLong) {
			return err == nil
		}
		x.reply = x.reply[:start]
		x.explainOverflow(d)
		return true
	}
}

// explainOverflow replaces a request's reply with an error. The requests after
// it are not run.
func (x *exchange) explainOverflow(d dialect) {
	message := fmt.Sprintf("reply is over the UDP limit of %d bytes, use TCP", x.limit)
	if x.session.Changed {
		message += "; the change was made"
	}
	x.session.Stream.Reset()
	x.limit += errorReserve
	d.Fail(errors.New(message))
	_ = x.session.Stream.Flush() // it fits, and depends on no commit
	x.limit -= errorReserve
}

// Write implements stream.Link. It keeps what fits even when it fails, since
// that may be the end of the replies to earlier requests.
func (x *exchange) Write(p []byte) error {
	room := x.limit - len(x.reply)
	x.reply = append(x.reply, p[:min(room, len(p))]...)
	if len(p) > room {
		return errReplyTooLong
	}
	return nil
}
