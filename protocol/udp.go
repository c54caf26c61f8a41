package protocol

import (
	"bytes"
	"hash/maphash"
	"net"
	"sync"
	"sync/atomic"
	"time"
)

// One goroutine reads a UDP socket and deals the datagrams to lanes by sender.
// So one sender's requests run in the order they arrived, while different
// senders share fsyncs. A lane that is full drops datagrams, as the kernel would.
const (
	udpLanes     = 16
	laneRequests = 1024
	laneBytes    = 1 << 20

	maxDatagram     = 64 << 10
	udpSocketBuffer = 4 << 20
)

type datagram struct {
	from    net.Addr
	payload []byte
}

type lane struct {
	queue  chan datagram
	queued atomic.Int64 // bytes
}

// ServePacket answers the datagrams that arrive on pc, until Shutdown or until
// pc is closed. It closes pc, and always returns an error.
//
// A reply can be far larger than its request and a sender's address can be
// forged, so pc should not be reachable from an untrusted network.
func (s *Server) ServePacket(pc net.PacketConn) error { return s.servePacket(pc, false) }

// ServeDraftPacket is ServePacket for the binary draft of 2007.
func (s *Server) ServeDraftPacket(pc net.PacketConn) error { return s.servePacket(pc, true) }

func (s *Server) servePacket(pc net.PacketConn, draft bool) error {
	defer closeQuietly(pc)
	if s.config.authenticates() {
		return errCannotAuthenticate
	}
	entry := &socket{draft: draft, local: pc.LocalAddr(), closer: pc, interrupt: func() {
		_ = pc.SetReadDeadline(time.Now()) // fails only once closed
	}}
	if err := s.sockets.add(entry); err != nil {
		return err
	}
	defer s.sockets.finish(entry)
	if udp, ok := pc.(*net.UDPConn); ok {
		_ = udp.SetReadBuffer(udpSocketBuffer) // the system's default serves too
	}

	var lanes [udpLanes]lane
	var workers sync.WaitGroup
	defer workers.Wait()
	for i := range lanes {
		l := &lanes[i]
		l.queue = make(chan datagram, laneRequests)
		defer close(l.queue)
		workers.Go(func() {
			x := s.newExchange(pc, draft)
			for d := range l.queue {
				x.answer(d)
				l.queued.Add(-int64(len(d.payload)))
			}
		})
	}

	seed := maphash.MakeSeed()
	buffer := make([]byte, maxDatagram)
	return s.keepListening(pc.LocalAddr(), func() error {
		n, from, err := pc.ReadFrom(buffer)
		if err != nil {
			return err
		}
		s.service.Counts.BytesRead.Add(uint64(n))
		entry.active.Store(int64(s.sockets.clock()))
		queued := from != nil && lanes[maphash.String(seed, from.String())%udpLanes].enqueue(from, buffer[:n])
		if !queued {
			s.service.Counts.UDPDropped.Add(1)
		}
		return nil
	})
}

// enqueue adds a copy of payload if there is room. Only one goroutine calls it.
func (l *lane) enqueue(from net.Addr, payload []byte) bool {
	if len(l.queue) == cap(l.queue) || l.queued.Load() >= laneBytes {
		return false
	}
	l.queued.Add(int64(len(payload)))
	l.queue <- datagram{from, bytes.Clone(payload)}
	return true
}
