package wal

import (
	"errors"
	"io"
	"io/fs"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// reader is a segment's file, open for reading. Log.mu guards its counts.
type reader struct {
	vfs.File
	path    string
	users   int
	retired bool // the last user closes it
}

// ReadAt implements io.ReaderAt.
func (r *reader) ReadAt(p []byte, offset int64) (int, error) {
	n, err := r.File.ReadAt(p, offset)
	if err != nil {
		err = damage.OfRead(r.path, offset+int64(n), err)
	}
	return n, err
}

// acquire returns a segment's reader, which must be released.
func (l *Log) acquire(number uint64) (*reader, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	s, err := l.find(number)
	if err != nil {
		return nil, err
	}
	if s.reader == nil {
		path := l.pathIn(s.dir, number)
		f, err := l.config.FS.Open(path)
		if errors.Is(err, fs.ErrNotExist) {
			return nil, damage.Missing(path)
		} else if err != nil {
			return nil, err
		}
		if l.open.Len() >= l.config.OpenFiles {
			l.closeReader(l.open.Front().Value.(*segment))
		}
		s.reader, s.used = &reader{File: f, path: path}, l.open.PushBack(s)
	}
	l.open.MoveToBack(s.used)
	s.reader.users++
	return s.reader, nil
}

func (l *Log) release(r *reader) {
	l.mu.Lock()
	r.users--
	last := r.users == 0 && r.retired
	l.mu.Unlock()
	if last {
		_ = r.Close() // nothing was written
	}
}

// closeReader needs mu.
func (l *Log) closeReader(s *segment) {
	r := s.reader
	if r == nil {
		return
	}
	l.open.Remove(s.used)
	s.reader = nil
	r.retired = true
	if r.users == 0 {
		_ = r.Close() // nothing was written
	} else {
		s.private = false // reusing the file would change it under its users
	}
}

// ReadAt fills p from a segment, and checks it against its Checksum.
func (l *Log) ReadAt(p []byte, segment uint64, offset int64, sum uint32) error {
	return l.noteDamage(segment, l.readAt(p, segment, offset, sum))
}

func (l *Log) readAt(p []byte, segment uint64, offset int64, sum uint32) error {
	r, err := l.acquire(segment)
	if err != nil {
		return err
	}
	defer l.release(r)
	n, err := r.ReadAt(p, offset)
	switch {
	case n < len(p) && errors.Is(err, io.EOF):
		return damage.At(r.path, offset+int64(n), "it ends too soon")
	case n < len(p):
		return err
	case Checksum(p) != sum:
		return damage.At(r.path, offset, "a value's checksum does not match")
	}
	return nil
}

// Remove deletes a sealed segment. Reads that have begun are not disturbed.
func (l *Log) Remove(number uint64) error {
	l.mu.Lock()
	s, err := l.find(number)
	if err == nil {
		l.closeReader(s)
		delete(l.segments, number)
	}
	l.mu.Unlock()
	if err != nil {
		return err
	}
	if l.reuse(s) {
		return nil
	}
	l.size.Add(-s.size)
	if err := l.config.FS.Remove(l.pathIn(s.dir, number)); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	return nil
}

// MoveHome brings a sealed segment from Config.ActiveDir to Config.Dir. It must not
// overlap with another MoveHome, Link or Remove.
func (l *Log) MoveHome(number uint64) error {
	l.mu.Lock()
	s, err := l.find(number)
	l.mu.Unlock()
	if err != nil || s.dir == l.config.Dir {
		return err
	}
	away := l.pathIn(s.dir, number)
	if err := disk.Copy(l.config.FS, away, l.pathIn(l.config.Dir, number)); err != nil {
		return err
	}
	l.mu.Lock()
	l.closeReader(s)
	s.dir = l.config.Dir
	l.mu.Unlock()
	return l.config.FS.Remove(away)
}

// Link makes dir a log of the given sealed segments, and of an empty one with the number
// next. It must not overlap with MoveHome or Remove.
func (l *Log) Link(dir string, segments []uint64, next uint64) error {
	if err := disk.MakeDir(l.config.FS, dir); err != nil {
		return err
	}
	for _, number := range segments {
		l.mu.Lock()
		s, err := l.find(number)
		if err == nil {
			s.private = false
		}
		l.mu.Unlock()
		if err == nil {
			err = vfs.LinkOrCopy(l.config.FS, l.pathIn(s.dir, number), l.pathIn(dir, number))
		}
		if err != nil {
			return err
		}
	}
	last, err := l.create(dir, next, 0)
	if err != nil {
		return err
	}
	return last.file.Close()
}
