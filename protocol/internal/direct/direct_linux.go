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

// A yield that takes paidYield has let others run. After one that has not, the next
// yieldsSkipped reads make none.
const (
	paidYield     = 30 * time.Microsecond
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

func wrap(c *net.TCPConn) io.ReadWriter {
	raw, err := c.SyscallConn()
	if err != nil {
		return c
	}
	s := &socket{raw: raw, born: time.Now()}
	s.try = func(fd uintptr) bool {
		for s.errno = unix.EINTR; s.errno == unix.EINTR; {
			var n uintptr
			n, _, s.errno = syscall.RawSyscall6(s.trap, fd, uintptr(unsafe.Pointer(&s.bytes[0])), uintptr(len(s.bytes)), unix.MSG_NOSIGNAL, 0, 0)
			s.n = int(n)
		}
		return s.errno != unix.EAGAIN
	}
	return s
}

func (s *socket) call(name string, trap uintptr, p []byte, run func(func(uintptr) bool) error) (int, error) {
	s.trap, s.bytes = trap, p
	err := run(s.try)
	if s.bytes = nil; err != nil {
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
	if s.untilYield--; s.untilYield < 0 {
		before := time.Since(s.born)
		runtime.Gosched()
		if s.untilYield = 0; time.Since(s.born)-before < paidYield {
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
	for n := 0; written < len(p) && err == nil; written += n {
		n, err = s.call("write", unix.SYS_SENDTO, p[written:], s.raw.Write)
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
