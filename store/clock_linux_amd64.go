package store

import "syscall"

// systemTime reads one clock where time.Now reads two. Here that takes no system call.
func systemTime() Time {
	var now syscall.Timeval
	_ = syscall.Gettimeofday(&now) // it fails only for a bad address
	return Time(now.Sec)*Second + Time(now.Usec/1000)
}
