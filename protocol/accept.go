package protocol

import (
	"cmp"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/cairn-kv/cairn/protocol/internal/direct"
	"github.com/cairn-kv/cairn/protocol/internal/login"
)

const (
	// handshakeTimeout is how long a connection has for TLS and authentication.
	handshakeTimeout = 30 * time.Second

	// maxClosing bounds the connections that are closing in the background. Each
	// holds a descriptor beyond MaxConns.
	maxClosing = 32

	tooManyConns = "ERROR Too many open connections\r\n"
)

// accept starts to serve a new connection, or refuses it.
func (s *Server) accept(nc net.Conn, draft bool) {
	c := &conn{server: s, net: nc, socket: socket{
		local: nc.LocalAddr(), remote: cmp.Or(nc.RemoteAddr(), nc.LocalAddr()), draft: draft, closer: nc,
		interrupt: func() { _ = nc.SetReadDeadline(time.Now()) }, // fails only once closed
	}}
	if sc, ok := nc.(syscall.Conn); ok && c.local.Network() == "tcp" {
		c.raw, _ = sc.SyscallConn() // without it, acknowledgements are merely slower
	}
	if s.config.TLS != nil && !draft && c.local.Network() != "unix" {
		c.net = tls.Server(nc, s.config.TLS)
	}
	c.io = direct.Wrap(c.net)
	err := s.sockets.add(&c.socket)
	if err == nil {
		s.service.Counts.TotalConnections.Add(1)
		go c.serve()
		return
	}
	if errors.Is(err, errTooManyConns) {
		s.service.Counts.RejectedConnections.Add(1)
		s.config.Logger.Debug("connection refused", "client", c.remote.String(), "reason", err)
		if s.tryInBackground(c.refuse) {
			return
		}
		if c.net == nc {
			_, _ = io.WriteString(nc, tooManyConns) // a new socket has room for it
		}
	}
	closeQuietly(nc)
}

// tryInBackground starts closeConn, unless too many connections are closing already.
func (s *Server) tryInBackground(closeConn func()) bool {
	select {
	case s.closing <- struct{}{}:
		s.sockets.running.Go(func() {
			closeConn()
			<-s.closing
		})
		return true
	default:
		return false
	}
}

func (c *conn) refuse() {
	if err := c.net.SetDeadline(time.Now().Add(drainLimit)); err == nil {
		_, _ = io.WriteString(c.net, tooManyConns) // it is closed whether or not this arrives
	}
	c.closeGracefully()
}

// closeGracefully closes the connection once the client has read its last replies.
// Closing with input unread would reset it, which may discard them.
func (c *conn) closeGracefully() {
	defer closeQuietly(c.closer)
	half, ok := c.net.(interface{ CloseWrite() error })
	if ok && half.CloseWrite() == nil && c.net.SetReadDeadline(time.Now().Add(drainLimit)) == nil {
		_, _ = io.Copy(io.Discard, c.net) // however it ends, the connection is closed next
	}
}

// handshake takes a connection through TLS and authentication, and returns its first byte.
func (c *conn) handshake() (first byte, err error) {
	secure, isTLS := c.net.(*tls.Conn)
	if !isTLS && c.server.config.Authenticate == nil {
		return c.session.Stream.Next()
	}
	timeout := time.AfterFunc(handshakeTimeout, func() { closeQuietly(c.closer) })
	defer timeout.Stop()
	if isTLS {
		if err := secure.Handshake(); err != nil {
			return 0, err
		}
	}
	if c.server.config.Authenticate == nil {
		timeout.Stop() // the first request may take as long as any other
		return c.session.Stream.Next()
	}
	return login.Run(c.session.Stream, c.session.LogIn)
}
