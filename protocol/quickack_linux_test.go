package protocol_test

import (
	"net"
	"syscall"
	"testing"
)

// watchedConn reports the state of TCP_QUICKACK before each read.
type watchedConn struct {
	*net.TCPConn
	quick chan<- bool
}

func (c watchedConn) Read(p []byte) (int, error) {
	raw, err := c.SyscallConn()
	if err != nil {
		return 0, err
	}
	if err := raw.Control(func(fd uintptr) {
		on, _ := syscall.GetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK)
		c.quick <- on == 1
		// The kernel's own choice depends on timing, so make it the slow one.
		_ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 0)
	}); err != nil {
		return 0, err
	}
	return c.TCPConn.Read(p)
}

func TestRequestWithNoReplyIsAcknowledgedAtOnce(t *testing.T) {
	quick := make(chan bool, 10)
	c := newRig(t).dialThrough(func(c *net.TCPConn) net.Conn { return watchedConn{c, quick} })
	<-quick
	c.send(pkt{op: 0x0d, key: "missing"}.binary())
	if !<-quick {
		t.Error("after a quiet miss the server waits with its acknowledgement")
	}
}

// This is how libmemcached sends a multi-get. With a delayed acknowledgement it
// takes 40 ms.
func BenchmarkQuietMissesWithNagle(b *testing.B) {
	c := newRig(b).dial()
	must(b, c.Conn.(*net.TCPConn).SetNoDelay(false))
	for b.Loop() {
		c.send(pkt{op: 0x0d, key: "missing"}.binary())
		c.ask("")
	}
}
