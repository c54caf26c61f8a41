package protocol

import (
	"crypto/tls"
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"time"

	"github.com/cairn-kv/cairn/protocol/internal/binary"
	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/protocol/internal/direct"
	"github.com/cairn-kv/cairn/protocol/internal/draft"
	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/protocol/internal/text"
)

const (
	// A client must take this much of its replies in each StallTimeout.
	writePiece = 256 << 10

	// holdingGrace is how long a large value may take to arrive and still count
	// against the budget that others wait for.
	holdingGrace = 100 * time.Millisecond

	// bufferLinger is how long a connection keeps a borrowed read buffer.
	bufferLinger = time.Second

	// During a shutdown a connection is closed once it has been silent for
	// drainQuiet between requests, and starts no request after drainLimit.
	drainQuiet = 50 * time.Millisecond
	drainLimit = time.Second
)

type dialect interface {
	// Serve reads one request and answers it. An error ends the connection.
	Serve() error

	// Fail answers the latest request with a server error.
	Fail(err error)
}

// conn is one client's connection. It is the stream.Link of its own session.
type conn struct {
	socket
	server  *Server
	net     net.Conn
	io      io.ReadWriter // of net
	session *command.Session

	raw        syscall.RawConn // nil unless the connection is TCP
	unanswered bool            // nothing has been written since the latest read

	readTimer    time.Duration // how far off the read deadline was when it was set; 0 if there is none
	holding      bool          // whether the latest read was in the Holding phase
	writeTimedAt time.Duration // when the write deadline was set
}

func (c *conn) serve() {
	s := c.server
	defer s.sockets.finish(&c.socket)
	c.session = s.service.NewSession(c, c.remote.String())
	c.session.Pipelines = true
	if _, ok := c.io.(direct.Offerer); ok {
		c.session.Stream.Offerer = c
	}
	s.config.Logger.Debug("connection opened", "client", c.session.Client)
	reason := c.converse()
	sent := c.session.Stream.Flush() == nil
	c.session.Stream.Reset()
	s.config.Logger.Debug("connection closed", "client", c.session.Client, "reason", reason)

	s.sockets.remove(&c.socket)
	mayStillSend := sent && !errors.Is(reason, io.EOF) && !errors.Is(reason, errSilent)
	if mayStillSend && s.tryInBackground(c.closeGracefully) {
		return
	}
	if _, secure := c.net.(*tls.Conn); secure && sent {
		_ = c.net.SetWriteDeadline(time.Now().Add(drainQuiet)) // for its closing message
		closeQuietly(c.net)
	}
	closeQuietly(c.closer)
}

// converse serves requests, and returns why it stopped.
func (c *conn) converse() error {
	first, err := c.handshake()
	if err != nil {
		return err
	}
	var d dialect
	switch {
	case c.draft:
		d = draft.New(c.session)
	case first == packet.MagicRequest:
		d = binary.New(c.session)
	default:
		d = text.New(c.session)
	}
	for !c.server.sockets.stoppingFor(drainLimit) {
		if _, err := c.session.Stream.Next(); err != nil {
			return err
		}
		if err := d.Serve(); err != nil {
			return err
		}
	}
	return ErrServerClosed
}

var errSilent = errors.New("silent for too long")

// Read implements stream.Link. Deadlines are costly, so an ordinary read sets
// none, and one that needs a deadline keeps any that is already set.
func (c *conn) Read(p []byte, phase stream.Phase) (int, error) {
	sockets := &c.server.sockets
	if c.unanswered && c.raw != nil {
		direct.QuickAck(c.raw)
	}
	limit := c.server.config.IdleTimeout
	if phase == stream.Within || phase == stream.Holding {
		limit = c.server.config.StallTimeout
	}
	if phase == stream.Holding && !c.holding {
		c.timeRead(holdingGrace) // an older deadline may have passed during the wait for a turn
	}
	c.holding = phase == stream.Holding
	var silentSince time.Time
	for {
		switch {
		case phase == stream.Holding:
			c.wakeWithin(holdingGrace)
		case phase == stream.Lingering:
			c.wakeWithin(bufferLinger)
		case limit > 0:
			c.wakeWithin(limit / 4)
		}
		// Checked after every change of deadline, which may undo an interrupt.
		between := phase == stream.Between || phase == stream.Lingering
		draining := between && sockets.stopping()
		var quietAt time.Time
		if draining {
			quietAt = time.Now().Add(drainQuiet)
			c.timeRead(drainQuiet)
		}
		c.waiting.Store(between)
		n, err := c.io.Read(p)
		c.waiting.Store(false)
		if n > 0 {
			c.session.Counts.BytesRead.Add(uint64(n))
			c.unanswered = true
			c.active.Store(int64(sockets.clock()))
			return n, nil
		}
		if !errors.Is(err, os.ErrDeadlineExceeded) {
			return 0, err
		}
		c.timeRead(0)
		if draining && !time.Now().Before(quietAt) {
			return 0, io.EOF
		}
		if phase == stream.Lingering || phase == stream.Holding {
			return 0, stream.ErrIdle
		}
		if silentSince.IsZero() {
			silentSince = time.Now()
		} else if limit > 0 && time.Since(silentSince) >= limit {
			c.session.Counts.IdleKicks.Add(1)
			return 0, errSilent
		}
	}
}

func (c *conn) wakeWithin(d time.Duration) {
	if c.readTimer == 0 || c.readTimer > d {
		c.timeRead(d)
	}
}

// timeRead sets the read deadline, or with 0 removes it.
func (c *conn) timeRead(d time.Duration) {
	c.readTimer = d
	var deadline time.Time
	if d != 0 {
		deadline = time.Now().Add(d)
	}
	_ = c.net.SetReadDeadline(deadline) // fails only once closed, which the read reports
}

// Write implements stream.Link.
func (c *conn) Write(p []byte) error {
	c.unanswered = false
	timeout := c.server.config.StallTimeout
	for len(p) > 0 {
		if now := c.server.sockets.clock(); c.writeTimedAt == 0 || now-c.writeTimedAt > timeout/16 {
			c.writeTimedAt = now
			if err := c.net.SetWriteDeadline(time.Now().Add(timeout)); err != nil {
				return err
			}
		}
		n, err := c.io.Write(p[:min(len(p), writePiece)])
		c.session.Counts.BytesWritten.Add(uint64(n))
		if err != nil {
			return err
		}
		p = p[n:]
	}
	return nil
}

// Offer implements direct.Offerer, if c.io does.
func (c *conn) Offer(head, body []byte) int {
	c.unanswered = false
	n := c.io.(direct.Offerer).Offer(head, body)
	c.session.Counts.BytesWritten.Add(uint64(n))
	return n
}
