// Package direct reads and writes a TCP connection with less work than package net.
// The rows "get" and "get, 16 in flight" of make bench measure it.
//
// The socket never blocks, so its system calls need not be announced to Go's
// scheduler, which would hand the processor to another thread during a slow one. And
// on a busy server a read first lets the other connections run: by then the client's
// next request has usually come, which saves a read that fails and a poll.
package direct

// Offerer is a connection that can write without blocking. Wrap returns one where it can.
type Offerer interface {
	// Offer sends as much of head and then body as the socket takes at once, and returns
	// how much that was. It never blocks. A failure is left for the next Write to find.
	Offer(head, body []byte) int
}
