package protocol

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"net"
	"slices"

	"github.com/cairn-kv/cairn/protocol/internal/binary"
	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/draft"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/protocol/internal/text"
)

// A UDP message is cut into datagrams, each with a frame header of four
// big-endian 16-bit fields: request ID, sequence number, count, reserved.
const (
	frameHeaderSize = 8
	frameSize       = 1400
	framePayload    = frameSize - frameHeaderSize

	// maxFramed is the longest message that the count can describe.
	maxFramed = math.MaxUint16 * framePayload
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
	conn    net.PacketConn
	session *command.Session

	// The draft's datagrams are bare packets with no frame header, and each Write is one of them.
	draft        *draft.Dialect // nil on any other socket
	text, binary dialect

	client  net.Addr
	request bytes.Reader
	reply   []byte
	limit   int // of the reply
	frame   [frameSize]byte
}

func (s *Server) newExchange(pc net.PacketConn, speaksDraft bool) *exchange {
	x := &exchange{conn: pc, limit: min(s.config.MaxItemSize+udpReplySlack, maxFramed-errorReserve)}
	x.session = s.service.NewSession(x, "udp")
	x.text, x.binary = text.New(x.session), binary.New(x.session)
	if speaksDraft {
		x.draft = draft.New(x.session)
	}
	return x
}

func (x *exchange) answer(d datagram) {
	x.client = d.from
	var isRequest bool
	if x.draft != nil {
		x.request.Reset(d.payload)
		isRequest = x.draft.ServeDatagram(len(d.payload))
	} else {
		isRequest = x.answerFrame(d.payload)
	}
	if !isRequest {
		x.session.Counts.UDPDropped.Add(1)
	}
	x.session.Stream.Reset()
}

// answerFrame returns false unless the datagram holds a whole message of requests.
func (x *exchange) answerFrame(datagram []byte) bool {
	const onlyFrame = "\x00\x00\x00\x01" // sequence number 0, count 1
	if len(datagram) <= frameHeaderSize {
		return false
	}
	id, position, request := datagram[:2], datagram[2:6], datagram[frameHeaderSize:]
	if string(position) != onlyFrame || isErrorReply(request) {
		return false
	}
	d := x.text
	if request[0] == packet.MagicRequest {
		d = x.binary
	}
	x.request.Reset(request)
	x.reply = x.reply[:0]
	if x.converse(d) {
		x.sendReply(id)
	}
	if cap(x.reply) > udpReplySlack {
		x.reply = nil
	}
	return true
}

// isErrorReply spots what another server answers to one of ours. Answering that
// too would let one forged datagram bounce between the two for ever.
func isErrorReply(payload []byte) bool {
	starts := []string{"ERROR", "CLIENT_ERROR", "SERVER_ERROR", "\x81"}
	return slices.ContainsFunc(starts, func(start string) bool { return bytes.HasPrefix(payload, []byte(start)) })
}

// sendReply cuts x.reply into datagrams.
func (x *exchange) sendReply(id []byte) {
	count := (len(x.reply) + framePayload - 1) / framePayload
	for sequence := range count {
		copy(x.frame[:], id)
		x.frame[2], x.frame[3] = byte(sequence>>8), byte(sequence)
		x.frame[4], x.frame[5] = byte(count>>8), byte(count)
		n := copy(x.frame[frameHeaderSize:], x.reply[sequence*framePayload:])
		if err := x.send(x.frame[:frameHeaderSize+n]); err != nil {
			x.session.Logger.Debug("cannot send a UDP reply", "client", x.client.String(), "error", err)
			return
		}
	}
}

func (x *exchange) send(datagram []byte) error {
	n, err := x.conn.WriteTo(datagram, x.client)
	x.session.Counts.BytesWritten.Add(uint64(n))
	return err
}

// converse runs the datagram's requests, and reports whether x.reply may be sent.
func (x *exchange) converse(d dialect) bool {
	s := x.session.Stream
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

// Read implements stream.Link.
func (x *exchange) Read(p []byte, _ stream.Phase) (int, error) { return x.request.Read(p) }

// Write implements stream.Link. It keeps what fits even when it fails, since
// that may be the end of the replies to earlier requests.
func (x *exchange) Write(p []byte) error {
	if x.draft != nil {
		return x.send(p)
	}
	room := x.limit - len(x.reply)
	x.reply = append(x.reply, p[:min(room, len(p))]...)
	if len(p) > room {
		return errReplyTooLong
	}
	return nil
}
