package direct

import (
	"io"
	"net"
	"os"
	"runtime"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// A yield that takes at least usefulYield has let other goroutines run. After a
// shorter one, the next yieldsSkipped reads do not yield.
const (
	usefulYield   = 30 * time.Microsecond
	yieldsSkipped = 32
)

// socket is for one goroutine.
type socket struct {
	raw        syscall.RawConn
	born       time.Time
	untilYield int

	// The call in progress, kept here so that it allocates nothing.
	try   func(fd uintptr) bool
	trap  uintptr
	bytes []byte
	n     int
	errno syscall.Errno
}

// Wrap returns what to use in place of c's Read and Write, from one goroutine.
// Deadlines and Close work as before.
func Wrap(c net.Conn) io.ReadWriter {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return c
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return c
	}
	s := &socket{raw: raw, born: time.Now()}
	s.try = func(fd uintptr) bool {
		for {
			n, _, errno := syscall.RawSyscall6(s.trap, fd, uintptr(unsafe.Pointer(&s.bytes[0])), uintptr(len(s.bytes)), unix.MSG_NOSIGNAL, 0, 0)
			if errno != unix.EINTR {
				s.n, s.errno = int(n), errno
				return errno != unix.EAGAIN
			}
		}
	}
	return s
}

func (s *socket) call(name string, trap uintptr, p []byte, run func(func(uintptr) bool) error) (int, error) {
	s.trap, s.bytes = trap, p
	err := run(s.try)
	s.bytes = nil
	if err != nil {
		return 0, err
	}
	if s.errno != 0 {
		return 0, os.NewSyscallError(name, s.errno)
	}
	return s.n, nil
}

func (s *socket) Read(p []byte) (int, error) {
	if len(p) == 0 {
		return 0, nil
	}
	if s.untilYield > 0 {
		s.untilYield--
	} else {
		before := time.Since(s.born)
		runtime.Gosched()
		if time.Since(s.born)-before < usefulYield {
			s.untilYield = yieldsSkipped
		}
	}
	n, err := s.call("read", unix.SYS_RECVFROM, p, s.raw.Read)
	if n == 0 && err == nil {
		err = io.EOF
	}
	return n, err
}

func (s *socket) Write(p []byte) (written int, err error) {
	for written < len(p) && err == nil {
		var n int
		n, err = s.call("write", unix.SYS_SENDTO, p[written:], s.raw.Write)
		written += n
	}
	return written, err
}

// Offer implements Offerer.
func (s *socket) Offer(head, body []byte) (n int) {
	_ = s.raw.Control(func(fd uintptr) { // a closed socket takes nothing
		n, _ = unix.SendmsgBuffers(int(fd), [][]byte{head, body}, nil, nil, unix.MSG_NOSIGNAL)
	})
	return max(n, 0)
}

// QuickAck has the kernel acknowledge at once what it has received.
//
// It otherwise holds an acknowledgement for 40 ms, to send it with a reply.
// When there is no reply, as after quiet gets that all miss, a client with
// Nagle's algorithm holds its next request for just as long.
func QuickAck(raw syscall.RawConn) {
	// A socket that has no such option needs none.
	_ = raw.Control(func(fd uintptr) { _ = syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_QUICKACK, 1) })
}
