package wal

import (
	"crypto/rand"
	"errors"
	"fmt"
	"math"
	"sync"
	"sync/atomic"
	"syscall"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

const (
	// A body up to this size is copied behind its header, to save a system call.
	copiedBody = 32 << 10

	// While syncs cover less than smallSync each, the file is extended by a stretch of
	// zeros at a time. A segment that has hardly been used is left short.
	smallSync = 12 << 10
	stretch   = 128 << 10
)

// writer is the part of a Log that appends.
type writer struct {
	failure atomic.Pointer[error]
	buffer  []byte
	zeros   []byte

	// nextMu is held to make or take the spare.
	nextMu sync.Mutex
	spare  *output // ready to follow the active segment

	// syncMu is held during a sync. Changing active takes both locks, and Log.mu.
	syncMu   sync.Mutex
	active   *output
	syncSize atomic.Int64 // a moving average of the bytes that a sync covers

	end Position // under Log.mu
}

// output is a segment that is open for writing.
type output struct {
	*segment
	file    vfs.File
	salt    uint64
	length  int64 // as its header says
	written atomic.Int64
	synced  atomic.Int64
}

func (l *Log) fail(err error) error {
	if err != nil && l.failure.CompareAndSwap(nil, &err) {
		l.config.OnFailure(err)
	}
	return l.err()
}

func (l *Log) err() error {
	if err := l.failure.Load(); err != nil {
		return *err
	}
	return nil
}

// begin gives a file the header of a new segment, and at least the given length, durably. What it
// adds is a hole, which takes no room.
func begin(s *segment, file vfs.File, length int64) (_ *output, err error) {
	var random [8]byte
	_, _ = rand.Read(random[:]) // it cannot fail
	o := &output{segment: s, file: file, salt: le.Uint64(random[:]), length: length}
	o.written.Store(segmentHeaderSize)
	o.synced.Store(segmentHeaderSize)
	if length > s.size {
		_, err = file.WriteAt([]byte{0}, length-1)
	}
	if errors.Is(err, syscall.EFBIG) { // the log works until it really reaches the process's limit
		o.length, err = segmentHeaderSize, nil
	}
	if err == nil {
		_, err = file.WriteAt(segmentHeader{uint32(s.number), uint32(o.length), o.salt}.encode(), 0)
	}
	if err == nil {
		err = file.SyncData()
	}
	if err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return o, nil
}

// prepare readies the active segment for a record.
func (l *Log) prepare() error {
	o := l.active
	switch {
	case o.written.Load() >= l.config.SegmentSize:
		return l.rotate(false)
	case o.length > 0 || l.err() != nil:
		return l.err()
	default:
		return l.fail(l.lengthen())
	}
}

func (l *Log) create(dir string, number uint64, length int64) (*output, error) {
	file, err := l.config.FS.Create(l.pathIn(dir, number), disk.LogCategory)
	if err != nil {
		return nil, err
	}
	o, err := begin(&segment{number: number, dir: dir, size: segmentHeaderSize, private: true}, file, length)
	if err != nil {
		return nil, err
	}
	if err := disk.SyncDir(l.config.FS, dir); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return o, nil
}

// Create begins a log in Config.Dir with an empty first segment, in place of any that is there.
func Create(c Config) error { return CreateAt(c, 1) }

// CreateAt is Create for a log that goes on at the given segment.
func CreateAt(c Config, segment uint64) error {
	if err := disk.MakeDir(c.FS, c.Dir); err != nil {
		return err
	}
	first, err := (&Log{config: c}).create(c.Dir, segment, 0)
	if err != nil {
		return err
	}
	return first.file.Close()
}

// Reload is disk.Reload for the segments from the given one on. It comes before a Replay whose
// records will be shown or stored.
func (l *Log) Reload(from uint64) error {
	all := l.Segments()
	for _, s := range all[max(0, len(all)-Unsealed):] {
		if s.Number < from {
			continue
		}
		dir := l.segments[s.Number].dir
		if err := disk.SyncDir(l.config.FS, dir); err != nil {
			return err
		}
		if err := disk.Reload(l.config.FS, l.pathIn(dir, s.Number)); err != nil {
			return err
		}
	}
	return nil
}

// Resume makes the Log writable, from the end that Replay returned. Whatever a crash left
// beyond that must never be read, so it goes on in a new segment unless the last is unused.
func (l *Log) Resume(end Position) error {
	last := &output{segment: l.segments[end.Segment]}
	err := l.within(end, func(c *cursor) error {
		last.salt = c.salt
		return nil
	})
	if err == nil && l.segments[end.Segment+1] != nil {
		err = l.Remove(end.Segment + 1) // it has not been used
	}
	if err == nil {
		last.file, err = l.config.FS.OpenReadWrite(l.pathIn(last.dir, end.Segment), disk.LogCategory)
	}
	if err != nil {
		return err
	}
	last.written.Store(end.Offset)
	last.synced.Store(end.Offset)
	end.Number = max(end.Number, 1)
	l.active, l.end = last, end
	if last.size == segmentHeaderSize && last.dir == l.config.ActiveDir {
		return nil
	}
	return l.rotate(true)
}

// End returns the Position after the latest record.
func (l *Log) End() Position {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.end
}

// Append writes a record, which can be read at once and is durable after the next Sync.
func (l *Log) Append(body []byte) (Record, error) {
	if len(body) == 0 || len(body) > math.MaxUint32 {
		return Record{}, fmt.Errorf("a record of %d bytes cannot be logged", len(body))
	}
	if err := l.prepare(); err != nil {
		return Record{}, err
	}
	r := Record{Body: body, Time: l.config.Now()}
	if err := l.write(body, r.Time); err != nil {
		return Record{}, err
	}
	o := l.active
	r.End = Position{o.number, o.written.Load(), l.end.Number + 1}
	size := max(o.size, r.End.Offset)
	if size > o.size && size >= smallSync && len(body) < smallSync && l.syncSize.Load() < smallSync {
		size += l.extend(size)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.end = r.End
	l.resize(o.segment, size)
	return r, nil
}

// resize needs mu.
func (l *Log) resize(s *segment, size int64) {
	l.size.Add(size - s.size)
	s.size = size
}

func (l *Log) write(body []byte, now int64) error {
	if err := l.err(); err != nil {
		return err // a write after a lost one would leave a hole
	}
	o := l.active
	at := o.written.Load()
	h := recordHeader{uint32(len(body)), Checksum(body), uint32(o.synced.Load()), l.end.Number, now}
	l.buffer = h.append(l.buffer[:0], o.salt, at)
	end := at + recordHeaderSize + int64(len(body))
	if len(body) <= copiedBody {
		l.buffer, body = append(l.buffer, body...), nil
	}
	_, err := o.file.WriteAt(l.buffer, at)
	if err == nil && body != nil {
		_, err = o.file.WriteAt(body, at+recordHeaderSize)
	}
	if err != nil {
		return l.fail(err)
	}
	o.written.Store(end)
	return nil
}

// extend writes zeros at the file's end, and returns how many.
func (l *Log) extend(size int64) int64 {
	if l.zeros == nil {
		l.zeros = make([]byte, stretch)
	}
	// Without them the log is only slower, so they do not wait for a full disk.
	n, _ := disk.Unguarded(l.active.file).WriteAt(l.zeros[:max(0, min(stretch, l.config.SegmentSize-size))], size)
	return int64(max(n, 0))
}

// Sync makes every record so far durable.
func (l *Log) Sync() error {
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	return l.syncLocked()
}

func (l *Log) syncLocked() error {
	o := l.active
	if o == nil || l.err() != nil {
		return l.err()
	}
	written, synced := o.written.Load(), o.synced.Load()
	if written == synced {
		return nil
	}
	if err := o.file.SyncData(); err != nil {
		return l.fail(err)
	}
	o.synced.Store(written)
	l.syncSize.Store((7*l.syncSize.Load() + min(written-synced, stretch)) / 8)
	return nil
}
