package disk

import (
	"bufio"
	"cmp"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// file is a file that Pebble is writing.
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

// logFile is a write-ahead log. It never reports an error to Pebble.
type logFile struct {
	file
	name    string
	written int64
	size    int64 // the file is known to be at least this long
}

// A small write extends the log by a stretch of zeros. The writes that follow
// then change no metadata, and their fsyncs do not wait for the file system's
// journal. Recovery takes zeros for the end of the log. A log that has hardly been
// used is left short.
const (
	smallWrite = 16 << 10
	stretch    = 128 << 10
)

var zeros [stretch]byte

func (f *logFile) extend() {
	info, err := f.Stat()
	if err != nil {
		return
	}
	if f.size = info.Size(); f.size <= f.written { // a reused log is longer
		f.size = f.written + stretch
		_, _ = f.WriteAt(zeros[:], f.written) // without it the log is only slower
	}
}

// attempt runs op unless the log has failed: a write after a lost one would
// leave a hole, and recovery would refuse the log.
func (f *logFile) attempt(op func() error) error {
	if f.guard.Err() == nil {
		if err := op(); err != nil {
			_ = f.guard.Fail(err) // the owner reads it from Err
		}
	}
	return nil
}

func (f *logFile) Write(p []byte) (int, error) {
	return len(p), f.attempt(func() error {
		n, err := f.file.Write(p)
		if f.written += int64(n); err == nil && n <= smallWrite && f.written >= max(f.size, smallWrite) {
			f.extend()
		}
		return err
	})
}

func (f *logFile) Sync() error     { return f.attempt(f.File.Sync) }
func (f *logFile) SyncData() error { return f.attempt(f.File.SyncData) }

func (f *logFile) SyncTo(int64) (fullSync bool, err error) { return true, f.SyncData() }

// Preallocate does nothing. Blocks that are reserved but unwritten make an fsync
// no faster, and would count against the disk cap.
func (f *logFile) Preallocate(_, _ int64) error { return nil }

func (f *logFile) Close() error {
	f.guard.logsMu.Lock()
	f.guard.logs[f.name] = true
	f.guard.logsMu.Unlock()
	err := f.File.Close()
	return f.attempt(func() error { return err })
}

// discard is a file that keeps nothing.
type discard struct{ vfs.File }

func nullFile() vfs.File { return discard{vfs.NewMemFile(nil)} }

func (discard) Write(p []byte) (int, error) { return len(p), nil }
func (discard) Close() error                { return nil }
