package serve

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"syscall"
)

func listenUnix(ctx context.Context, path string, mode fs.FileMode) (net.Listener, error) {
	l, err := bindUnix(ctx, path, mode)
	if err != nil {
		return nil, fmt.Errorf("cannot listen on the Unix socket %q: %w", path, rootCause(err))
	}
	return l, nil
}

func bindUnix(ctx context.Context, path string, mode fs.FileMode) (net.Listener, error) {
	if path[0] == '@' {
		path = "./" + path // package net would make it an abstract socket, which has no permissions
	}
	if most := len(syscall.RawSockaddrUnix{}.Path) - 1; len(path) > most {
		return nil, fmt.Errorf("its path is longer than the system's limit of %d bytes", most)
	}
	if err := removeStale(ctx, path); err != nil {
		return nil, err
	}
	// Linux creates the file with the socket's mode less the umask, so it is
	// never more open than asked. Elsewhere this fails and the chmod below does it.
	lc := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		return raw.Control(func(fd uintptr) { _ = syscall.Fchmod(int(fd), uint32(mode)) })
	}}
	l, err := lc.Listen(ctx, "unix", path)
	if err != nil {
		return nil, err
	}
	if err := os.Chmod(path, mode); err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

// removeStale removes the socket that a killed server left, and nothing else.
func removeStale(ctx context.Context, path string) error {
	info, err := os.Lstat(path)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err != nil {
		return err
	}
	if info.Mode().Type() != fs.ModeSocket {
		return errors.New("a file that is not a socket is in the way")
	}
	c, err := new(net.Dialer).DialContext(ctx, "unix", path)
	if errors.Is(err, syscall.ECONNREFUSED) {
		return os.Remove(path)
	}
	if err != nil {
		return err
	}
	return errors.Join(errors.New("it is in use by another server"), c.Close())
}
