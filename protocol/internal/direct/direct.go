// Package direct reads and writes a TCP connection with less work than package net.
// The rows "get" and "get, 16 in flight" of make bench measure it.
//
// The socket never blocks, so its system calls need not be announced to Go's
// scheduler, which would hand the processor to another thread during a slow one. And
// on a busy server a read first lets the other connections run: by then the client's
// next request has usually come, which saves a read that fails and a poll.
package direct

import (
	"io"
	"net"
)

// Wrap returns what to use in place of c's Read and Write, from one goroutine.
// Deadlines and Close work as before.
func Wrap(c net.Conn) io.ReadWriter {
	if tcp, ok := c.(*net.TCPConn); ok {
		return wrap(tcp)
	}
	return c
}

// Offerer is what Wrap returns where it can.
type Offerer interface {
	// Offer sends as much of head and then body as the socket takes at once, and returns
	// how much that was.
	Offer(head, body []byte) int
}
