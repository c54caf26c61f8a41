package wal

import (
	"cmp"
	"container/list"
	"errors"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

// MaxSegmentSize bounds Config.SegmentSize.
const MaxSegmentSize = 1 << 30

// Unsealed is how many of the newest segments may lack a durable seal: the one that is being written,
// and an unused one after it.
const Unsealed = 2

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

	// OnDamage, if set, is told of the first damage that a read finds in each segment.
	OnDamage func(*damage.Error)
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
	size   int64 // as in Segment

	// private is set while no other name can have been linked to the file, which may then be reused.
	private bool

	damaged bool // a read has found so

	reader *reader // nil unless it is open
	used   *list.Element
}

// Load lists the segments. It changes nothing, and a directory that does not exist has none.
func Load(c Config) (*Log, error) {
	c.ActiveDir, c.OpenFiles = cmp.Or(c.ActiveDir, c.Dir), max(c.OpenFiles, 4)
	l := &Log{config: c, segments: map[uint64]*segment{}}
	for _, dir := range slices.Compact([]string{c.ActiveDir, c.Dir}) { // one that is in both was on its way home
		names, err := c.FS.List(dir)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
		for _, name := range names {
			if number, ok := ParseName(name); ok && l.segments[number] == nil {
				info, err := c.FS.Stat(c.FS.PathJoin(dir, name))
				if err != nil {
					return nil, err
				}
				l.add(&segment{number: number, dir: dir, size: info.Size()})
			}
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
	Size   int64 // of its file, without any hole that this Log has left
	Away   bool  // it is in Config.ActiveDir, and that is not Config.Dir

	// Damaged is set once a read has found so, until a Scan finds otherwise.
	Damaged bool
}

// Segments lists the segments in order.
func (l *Log) Segments() []Segment {
	l.mu.Lock()
	all := make([]Segment, 0, len(l.segments))
	for _, s := range l.segments {
		all = append(all, Segment{s.number, s.size, s.dir != l.config.Dir, s.damaged})
	}
	l.mu.Unlock()
	slices.SortFunc(all, func(a, b Segment) int { return cmp.Compare(a.Number, b.Number) })
	return all
}

// Size returns the bytes in all the log's files.
func (l *Log) Size() int64 { return l.size.Load() }

// IsMissing reports whether err is about a segment that is not there.
func IsMissing(err error) bool {
	e := damage.As(err)
	return e != nil && e.Missing
}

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
	return nil, damage.Missing(l.pathIn(l.config.Dir, number))
}

// noteDamage marks a segment if err is about damage in it, and returns err.
func (l *Log) noteDamage(number uint64, err error) error {
	e := damage.As(err)
	if e == nil {
		return err
	}
	l.mu.Lock()
	s := l.segments[number]
	first := s != nil && !s.damaged && e.Path == l.pathIn(s.dir, number)
	if first {
		s.damaged, s.private = true, false // its blocks may be bad
	}
	l.mu.Unlock()
	if first && l.config.OnDamage != nil {
		l.config.OnDamage(e)
	}
	return err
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
