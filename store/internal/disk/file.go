package disk

import (
	"bufio"
	"cmp"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// file is a file that is being written.
type file struct {
	vfs.File
	guard *Guard
	vital bool
}

func (f *file) Write(p []byte) (written int, err error) {
	err = f.guard.persist(f.vital, func() error {
		n, err := f.File.Write(p[written:])
		written += max(n, 0)
		return err
	})
	return written, err
}

func (f *file) WriteAt(p []byte, offset int64) (n int, err error) {
	err = f.guard.persist(f.vital, func() (err error) {
		n, err = f.File.WriteAt(p, offset)
		return err
	})
	return n, err
}

// Unguarded returns f as a file whose writes fail at once on a full disk.
func Unguarded(f vfs.File) vfs.File {
	if guarded, ok := f.(*file); ok {
		return guarded.File
	}
	return f
}

// Truncate shortens a file, and reports whether it could.
func Truncate(f vfs.File, size int64) bool {
	return f.Fd() != vfs.InvalidFd && repeatIfInterrupted(func() error { return syscall.Ftruncate(int(f.Fd()), size) }) == nil
}

// tableFile gathers Pebble's writes of one block each, whose system calls would
// otherwise be a third of the cost of a compaction.
type tableFile struct {
	vfs.File
	buffer  *bufio.Writer
	guard   *Guard
	resumed time.Time
}

// tablePiece is how much of a table is written between rests.
const tablePiece = 32 << 10

func newTableFile(f vfs.File, g *Guard) *tableFile {
	return &tableFile{f, bufio.NewWriterSize(f, 128<<10), g, time.Now()}
}

func (f *tableFile) Write(p []byte) (int, error) {
	if rest := f.guard.rest.Load(); rest != nil && f.buffer.Buffered()%tablePiece+len(p) >= tablePiece {
		(*rest)(time.Since(f.resumed))
		f.resumed = time.Now()
	}
	return f.buffer.Write(p)
}

func (f *tableFile) Sync() error     { return cmp.Or(f.buffer.Flush(), f.File.Sync()) }
func (f *tableFile) SyncData() error { return cmp.Or(f.buffer.Flush(), f.File.SyncData()) }
func (f *tableFile) Close() error    { return cmp.Or(f.buffer.Flush(), f.File.Close()) }

func (f *tableFile) SyncTo(length int64) (fullSync bool, err error) {
	if err := f.buffer.Flush(); err != nil {
		return false, err
	}
	return f.File.SyncTo(length)
}
