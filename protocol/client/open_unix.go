//go:build unix

package client

import (
	"crypto/tls"
	"errors"
	"net"
	"syscall"
)

// stillOpen reports whether an idle connection has nothing to read. One that
// does has been closed, as by a restart of the server. Finding that out before
// sending spares the caller an error that it could not safely retry.
func stillOpen(socket net.Conn) (open bool) {
	if secure, ok := socket.(*tls.Conn); ok {
		socket = secure.NetConn()
	}
	sc, ok := socket.(syscall.Conn)
	if !ok {
		return true
	}
	raw, err := sc.SyscallConn()
	if err != nil {
		return false
	}
	err = raw.Read(func(fd uintptr) bool {
		_, _, err := syscall.Recvfrom(int(fd), make([]byte, 1), syscall.MSG_PEEK)
		open = errors.Is(err, syscall.EAGAIN)
		return true
	})
	return open && err == nil
}
