package disk

import (
	"cmp"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// logFile is a write-ahead log. It never reports an error to Pebble.
type logFile struct {
	file
	name    string
	written int64
	size    int64 // the file is known to be at least this long

	mu   sync.Mutex
	owed bool // Pebble has been told of a sync that is yet to be made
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
	f.settle()
	return len(p), f.attempt(func() error {
		n, err := f.file.Write(p)
		if f.written += int64(n); err == nil && n <= smallWrite && f.written >= max(f.size, smallWrite) {
			f.extend()
		}
		return err
	})
}

// SyncLog runs commit, which has Pebble sync its log, but makes the fsync itself.
// Pebble's goroutine would have to wake a thread afterwards, which costs a lone
// writer an eighth of its time. Nothing else may ask Pebble for a sync meanwhile.
//
// Pebble so believes in the sync a little early. It can act on that only by writing
// to the log or closing it, and both make the sync first.
func (g *Guard) SyncLog(commit func() error) error {
	g.syncsItself.Store(true)
	err := commit()
	g.syncsItself.Store(false)
	if f := g.owing.Swap(nil); f != nil {
		f.settle()
	}
	return cmp.Or(err, g.Err())
}

// settle returns once no sync is owed.
func (f *logFile) settle() {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.owed {
		f.owed = false
		_ = f.attempt(f.File.SyncData) // it returns no error
	}
}

func (f *logFile) SyncData() error {
	if !f.guard.syncsItself.Swap(false) {
		return f.attempt(f.File.SyncData)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.owed = true
	f.guard.owing.Store(f)
	return nil
}

func (f *logFile) Sync() error { return f.attempt(f.File.Sync) }

func (f *logFile) SyncTo(int64) (fullSync bool, err error) { return true, f.SyncData() }

// Preallocate does nothing. Blocks that are reserved but unwritten make an fsync
// no faster, and would count against the disk cap.
func (f *logFile) Preallocate(_, _ int64) error { return nil }

func (f *logFile) Close() error {
	f.settle()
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
