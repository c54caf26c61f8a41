package protocol

import (
	"cmp"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/direct"
	"github.com/cairn-kv/cairn/protocol/internal/login"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
)

const (
	// entryTimeout is how long a connection has for TLS and authentication.
	entryTimeout = 30 * time.Second

	// maxLeaving bounds the connections that are being seen off politely, and so
	// hold a descriptor beyond MaxConns.
	maxLeaving = 32
)

func (s *Server) admit(nc net.Conn, draft bool) {
	c := &conn{server: s, net: nc}
	c.local, c.closer, c.draft = nc.LocalAddr(), nc, draft
	c.remote = cmp.Or(nc.RemoteAddr(), c.local)
	if sc, ok := nc.(syscall.Conn); ok && c.local.Network() == "tcp" {
		c.raw, _ = sc.SyscallConn() // without it, acknowledgements are merely slower
	}
	if s.config.TLS != nil && !draft && c.local.Network() != "unix" {
		c.net = tls.Server(nc, s.config.TLS)
	}
	c.io = direct.Wrap(c.net)
	c.interrupt = func() { _ = nc.SetReadDeadline(time.Now()) } // fails only once closed
	err := s.sockets.add(&c.socket)
	if err == nil {
		s.service.Count(command.TotalConnections, 1)
		go c.serve()
		return
	}
	if errors.Is(err, errTooManyConns) {
		s.service.Count(command.RejectedConnections, 1)
		s.log.Debug("connection refused", "client", c.remote.String(), "reason", err)
		if s.tryLeave(func() { c.turnAway(drainLimit) }) {
			return
		}
		if c.net == nc {
			_, _ = io.WriteString(nc, tooManyConns) // a new socket has room for it
		}
	}
	closeQuietly(nc)
}

const tooManyConns = "ERROR Too many open connections\r\n"

// tryLeave runs farewell in the background, unless too many are under way.
func (s *Server) tryLeave(farewell func()) bool {
	select {
	case s.leaving <- struct{}{}:
		s.sockets.running.Go(func() {
			farewell()
			<-s.leaving
		})
		return true
	default:
		return false
	}
}

func (c *conn) turnAway(patience time.Duration) {
	if c.net.SetDeadline(time.Now().Add(patience)) == nil {
		_, _ = io.WriteString(c.net, tooManyConns) // it is closed whether or not this arrives
	}
	c.linger()
}

// linger closes the connection once the client has read its last replies.
// Closing with input unread would reset it, which may discard them.
func (c *conn) linger() {
	defer closeQuietly(c.closer)
	half, ok := c.net.(interface{ CloseWrite() error })
	if ok && half.CloseWrite() == nil && c.net.SetReadDeadline(time.Now().Add(drainLimit)) == nil {
		_, _ = io.Copy(io.Discard, c.net) // however it ends, the connection is closed next
	}
}

// enter takes a connection through TLS and authentication, and returns its first byte.
func (c *conn) enter() (first byte, err error) {
	secure, isTLS := c.net.(*tls.Conn)
	check, s := c.server.config.Authenticate, c.session.Stream
	if !isTLS && check == nil {
		return s.Next()
	}
	timeout := time.AfterFunc(entryTimeout, func() { closeQuietly(c.closer) })
	if isTLS {
		err = secure.Handshake()
	}
	if err != nil || check == nil {
		if timeout.Stop(); err != nil {
			return 0, err
		}
		return s.Next()
	}
	defer timeout.Stop()
	s.SetFrugal(true)
	defer s.SetFrugal(false)
	if first, err = s.Next(); err != nil {
		return 0, err
	}
	gate := login.Gate{Stream: s, Version: command.ProtocolVersion, Check: func(user, password []byte) bool {
		passed := check(user, password)
		if c.session.Count(command.AuthCommands, 1); !passed {
			c.session.Count(command.AuthErrors, 1)
			// Not even the name is logged: people mistype their password into it.
			c.session.Logger.Debug("authentication failed", "client", c.session.Client)
		}
		if readOnly := c.server.config.ReadOnly; passed && readOnly != nil {
			c.session.ReadOnly = readOnly(user)
		}
		return passed
	}}
	return first, gate.Pass(first == packet.MagicRequest)
}
