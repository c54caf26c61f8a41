//go:build !unix

package client

import "net"

// stillOpen cannot tell on this system, so a request finds out.
func stillOpen(net.Conn) bool { return true }
