package protocol

import (
	"net"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/draft"
)

// draftExchange answers the draft's datagrams, which are bare packets. It is
// the stream.Link of its session, and each Write is one datagram.
type draftExchange struct {
	payloadReader
	session *command.Session
	dialect *draft.Dialect
	conn    net.PacketConn
	to      net.Addr
}

func (s *Server) newDraftExchange(pc net.PacketConn) *draftExchange {
	x := &draftExchange{conn: pc}
	x.session = s.service.NewSession(x, s.pool, "udp")
	x.dialect = draft.New(x.session)
	return x
}

func (x *draftExchange) answer(d datagram) {
	x.request, x.to = d.payload, d.from
	if !x.dialect.ServeDatagram(len(d.payload)) {
		x.session.Count(command.UDPDropped, 1)
	}
	x.session.Stream.Reset()
}

// Write implements stream.Link.
func (x *draftExchange) Write(p []byte) error {
	n, err := x.conn.WriteTo(p, x.to)
	x.session.Count(command.BytesWritten, n)
	return err
}
