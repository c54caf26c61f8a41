//go:build !linux

package direct

import (
	"io"
	"net"
)

func wrap(c *net.TCPConn) io.ReadWriter { return c }
