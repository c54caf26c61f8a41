//go:build !linux

package protocol

import "syscall"

func quickAck(syscall.RawConn) {}
