package clock

import "syscall"

// Now returns Unix milliseconds. It reads one clock where time.Now reads two, and
// here that takes no system call.
func Now() int64 {
	var now syscall.Timeval
	_ = syscall.Gettimeofday(&now) // it fails only for a bad address
	return now.Sec*1000 + now.Usec/1000
}
