package wal

import (
	"cmp"
	"container/list"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// MaxSegmentSize bounds Config.SegmentSize.
const MaxSegmentSize = 1 << 30

// Config describes a Log. One that is only read needs FS and Dir.
type Config struct {
	FS  vfs.FS
	Dir string

	// ActiveDir, if set, is where segments are written. MoveHome brings one to Dir.
	ActiveDir string

	// SegmentSize is the size at which a segment is sealed. A record is never split, so
	// a segment's last one takes it past that.
	SegmentSize int64

	// OpenFiles is how many segments stay open for reading. The least is 4.
	OpenFiles int

	// Now gives records their time, in Unix milliseconds.
	Now func() int64

	// OnFailure is told of the first write or sync that fails. It must not block.
	OnFailure func(error)
}

// Position is a point between two records.
type Position struct {
	Segment uint64
	Offset  int64
	Number  uint64 // of the record that follows, or 0 if that is not known
}

// Start returns the Position at the beginning of a segment.
func Start(segment uint64) Position { return Position{Segment: segment, Offset: segmentHeaderSize} }

// Record is one record of the log.
type Record struct {
	Body []byte
	Time int64

	// End is the Position after it.
	End Position
}

// Offset returns where the body begins in its segment.
func (r Record) Offset() int64 { return r.End.Offset - int64(len(r.Body)) }

// Start returns the Position before it.
func (r Record) Start() Position {
	return Position{r.End.Segment, r.Offset() - recordHeaderSize, r.End.Number - 1}
}

// Log is the segments in one directory.
type Log struct {
	config Config
	size   atomic.Int64 // of all the files

	writer // its locks come before mu

	mu       sync.Mutex
	segments map[uint64]*segment
	open     list.List // of the *segment that have a reader, least recently used first
}

type segment struct {
	number uint64
	dir    string
	size   int64 // of its file

	// private is set while no other name can have been linked to the file, which may then be reused.
	private bool

	reader *reader // nil unless it is open
	used   *list.Element
}

// Load lists the segments. It changes nothing, and a directory that does not exist has none.
func Load(c Config) (*Log, error) {
	c.ActiveDir, c.OpenFiles = cmp.Or(c.ActiveDir, c.Dir), max(c.OpenFiles, 4)
	l := &Log{config: c, segments: map[uint64]*segment{}}
	names, err := c.FS.List(c.Dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, err
	}
	for _, name := range names {
		if number, ok := ParseName(name); ok {
			info, err := c.FS.Stat(c.FS.PathJoin(c.Dir, name))
			if err != nil {
				return nil, err
			}
			l.add(&segment{number: number, dir: c.Dir, size: info.Size()})
		}
	}
	return l, nil
}

func (l *Log) add(s *segment) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.segments[s.number] = s
	l.size.Add(s.size)
}

func (l *Log) pathIn(dir string, segment uint64) string {
	return l.config.FS.PathJoin(dir, Name(segment))
}

// Segment describes one segment.
type Segment struct {
	Number uint64
	Size   int64 // of its file
	Away   bool  // it is in Config.ActiveDir, and that is not Config.Dir
}

// Segments lists the segments in order.
func (l *Log) Segments() []Segment {
	l.mu.Lock()
	all := make([]Segment, 0, len(l.segments))
	for _, s := range l.segments {
		all = append(all, Segment{s.number, s.size, s.dir != l.config.Dir})
	}
	l.mu.Unlock()
	slices.SortFunc(all, func(a, b Segment) int { return cmp.Compare(a.Number, b.Number) })
	return all
}

// Size returns the bytes in all the log's files.
func (l *Log) Size() int64 { return l.size.Load() }

// ErrMissing is wrapped by an error about a segment that is not there.
var ErrMissing = errors.New("missing file")

// Check returns an error that names a segment, unless that exists.
func (l *Log) Check(segment uint64) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	_, err := l.find(segment)
	return err
}

// find needs mu.
func (l *Log) find(number uint64) (*segment, error) {
	if s := l.segments[number]; s != nil {
		return s, nil
	}
	return nil, fmt.Errorf("%w %s", ErrMissing, l.pathIn(l.config.Dir, number))
}

// DamageError is about a segment that does not hold what was written to it.
type DamageError struct {
	Path   string
	Offset int64
	Reason string
}

func (e *DamageError) Error() string {
	return fmt.Sprintf("damaged file %s: at byte %d, %s", e.Path, e.Offset, e.Reason)
}

// Close syncs what has been appended, and closes the files. No call but Sync may be running.
func (l *Log) Close() (err error) {
	if l.active != nil {
		err = l.DropSpare()
		l.syncMu.Lock()
		err = errors.Join(err, l.syncLocked(), l.active.file.Close())
		l.active = nil
		l.syncMu.Unlock()
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, s := range l.segments {
		l.closeReader(s)
	}
	return err
}
