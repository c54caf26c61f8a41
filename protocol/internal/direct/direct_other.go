//go:build !linux

package direct

import (
	"io"
	"net"
	"syscall"
)

// Wrap returns c itself on this system.
func Wrap(c net.Conn) io.ReadWriter { return c }

// QuickAck does nothing on this system.
func QuickAck(syscall.RawConn) {}
