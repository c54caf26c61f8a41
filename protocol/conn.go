package protocol

import (
	"cmp"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
)

const (
	// A client that takes no writePiece of its replies in writeTimeout is
	// dropped, since it may be holding a snapshot or a range change.
	writeTimeout = time.Minute
	writePiece   = 256 << 10

	// bufferLinger is how long a connection keeps a borrowed read buffer.
	bufferLinger = time.Second

	// During a shutdown a connection is closed once it has been silent for
	// drainQuiet between requests, and starts no request after drainLimit.
	drainQuiet = 50 * time.Millisecond
	drainLimit = time.Second
)

// conn is one client's connection. It is the stream.Link of its own session.
type conn struct {
	socket
	server  *Server
	net     net.Conn
	session *command.Session

	raw        syscall.RawConn // nil unless the connection is TCP
	unanswered bool            // nothing has been written since the latest read

	readTimed    bool          // a read deadline is set
	writeTimedAt time.Duration // when the write deadline was set
}

func (s *Server) admit(nc net.Conn, draft bool) {
	c := &conn{server: s, net: nc}
	c.local, c.closer, c.draft = nc.LocalAddr(), nc, draft
	c.remote = cmp.Or(nc.RemoteAddr(), c.local)
	if sc, ok := nc.(syscall.Conn); ok && c.local.Network() == "tcp" {
		c.raw, _ = sc.SyscallConn() // without it, acknowledgements are merely slower
	}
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
		// A courtesy: the connection is closed whether or not it arrives.
		_ = nc.SetDeadline(time.Now().Add(drainQuiet))
		_, _ = io.WriteString(nc, "ERROR Too many open connections\r\n")
	}
	closeQuietly(nc)
}

func (c *conn) serve() {
	s := c.server
	defer s.sockets.finish(&c.socket)
	c.session = s.service.NewSession(c, &s.pool, c.remote.String())
	s.log.Debug("connection opened", "client", c.session.Client)
	reason := c.converse()
	sent := c.session.Stream.Flush() == nil
	c.session.Stream.Reset()
	s.log.Debug("connection closed", "client", c.session.Client, "reason", reason)

	s.sockets.remove(&c.socket)
	if sent && !errors.Is(reason, io.EOF) {
		c.linger()
	}
	closeQuietly(c.net)
}

// converse serves requests, and returns why it stopped.
func (c *conn) converse() error {
	var d dialect
	for !c.server.sockets.stoppingFor(drainLimit) {
		first, err := c.session.Stream.Next()
		if err != nil {
			return err
		}
		if d == nil {
			d = (&speaker{session: c.session, draft: c.draft}).dialectFor(first)
		}
		if err := d.Serve(); err != nil {
			return err
		}
	}
	return ErrServerClosed
}

// linger lets the client read its last replies. Closing with input unread
// would reset the connection, which may discard them.
func (c *conn) linger() {
	half, ok := c.net.(interface{ CloseWrite() error })
	if ok && half.CloseWrite() == nil && c.net.SetReadDeadline(time.Now().Add(drainLimit)) == nil {
		_, _ = io.Copy(io.Discard, c.net) // however it ends, the connection is closed next
	}
}

// Read implements stream.Link. Deadlines are costly, so an ordinary read sets
// none, and a lingering one sets one for all the reads of the next second.
func (c *conn) Read(p []byte, phase stream.Phase) (int, error) {
	sockets := &c.server.sockets
	if c.unanswered && c.raw != nil {
		quickAck(c.raw)
	}
	for {
		if phase == stream.Lingering && !c.readTimed {
			c.timeRead(time.Now().Add(bufferLinger))
		}
		// Checked after every change of deadline, which may undo an interrupt.
		draining := phase != stream.Within && sockets.stopping()
		var quietAt time.Time
		if draining {
			quietAt = time.Now().Add(drainQuiet)
			c.timeRead(quietAt)
		}
		c.waiting.Store(phase != stream.Within)
		n, err := c.net.Read(p)
		c.waiting.Store(false)
		if n > 0 {
			c.session.Count(command.BytesRead, n)
			c.unanswered = true
			c.active.Store(int64(sockets.clock()))
			return n, nil
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, err
		}
		c.timeRead(time.Time{})
		if draining && !time.Now().Before(quietAt) {
			return 0, io.EOF
		}
		if phase == stream.Lingering {
			return 0, stream.ErrIdle
		}
	}
}

func (c *conn) timeRead(deadline time.Time) {
	c.readTimed = !deadline.IsZero()
	_ = c.net.SetReadDeadline(deadline) // fails only once closed, which the read reports
}

// Write implements stream.Link.
func (c *conn) Write(p []byte) error {
	c.unanswered = false
	for len(p) > 0 {
		if now := c.server.sockets.clock(); c.writeTimedAt == 0 || now-c.writeTimedAt > time.Second {
			c.writeTimedAt = now
			if err := c.net.SetWriteDeadline(time.Now().Add(writeTimeout)); err != nil {
				return err
			}
		}
		n, err := c.net.Write(p[:min(len(p), writePiece)])
		c.session.Count(command.BytesWritten, n)
		if err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}
