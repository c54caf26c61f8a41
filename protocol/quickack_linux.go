package protocol

import "syscall"

// quickAck has the kernel acknowledge at once what it has received.
//
// It otherwise holds an acknowledgement for 40 ms, to send it with a reply.
// When there is no reply, as after quiet gets that all miss, a client with
// Nagle's algorithm holds its next request for just as long.
func quickAck(raw syscall.RawConn) {
	// A socket that has no such option needs none.
	_ = raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 1) })
}
