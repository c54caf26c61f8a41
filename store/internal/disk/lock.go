package disk

import (
	"errors"
	"io"
	"io/fs"
	"os"
	"syscall"
)

// These locks belong to an open file, not to the process as Pebble's own do. So
// a reader can take one without writing to the directory, and cannot release
// the lock of a DB in the same process.

// ErrLocked means that someone else holds the lock.
var ErrLocked = errors.New("in use by another Cairn")

// LockExclusive locks a file, which it creates if need be, for one holder.
func LockExclusive(path string) (io.Closer, error) {
	return lock(path, os.O_RDWR|os.O_CREATE, syscall.LOCK_EX)
}

// LockShared keeps out exclusive holders. If there is no such file, nobody has
// had the directory open, and there is nothing to lock.
func LockShared(path string) (io.Closer, error) {
	closer, err := lock(path, os.O_RDONLY, syscall.LOCK_SH)
	if errors.Is(err, fs.ErrNotExist) {
		return io.NopCloser(nil), nil
	}
	return closer, err
}

// LockDir locks a directory itself for one holder, whatever becomes of the files in it.
func LockDir(path string) (io.Closer, error) { return lock(path, os.O_RDONLY, syscall.LOCK_EX) }

func lock(path string, flags, how int) (io.Closer, error) {
	f, err := os.OpenFile(path, flags, 0o600)
	if err != nil {
		return nil, err
	}
	err = syscall.Flock(int(f.Fd()), how|syscall.LOCK_NB)
	if err == nil {
		return f, nil
	}
	if errors.Is(err, syscall.EWOULDBLOCK) {
		err = ErrLocked
	}
	_ = f.Close() // nothing was written
	return nil, err
}
