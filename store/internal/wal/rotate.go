package wal

import (
	"errors"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Rotate seals the active segment, unless its file is empty, and goes on in a new one.
func (l *Log) Rotate() error {
	if l.active.size == segmentHeaderSize {
		return l.err()
	}
	return l.rotate(true)
}

// rotate seals the active segment, and goes on in the next. If the segment is sealed early, before it
// is full, its file is cut off after the seal. The next file is then left short, since it may never be used.
func (l *Log) rotate(early bool) (err error) {
	if err := l.err(); err != nil {
		return err // a seal may lead to the next file already, so that must not be made anew
	}
	l.nextMu.Lock()
	defer l.nextMu.Unlock()
	old, next, length := l.active, l.spare, l.config.SegmentSize
	if early {
		length = 0
	}
	l.spare = nil
	if next != nil {
		l.size.Add(-next.size) // add counts it again
	} else if next, err = l.create(l.config.ActiveDir, old.number+1, length); err != nil {
		return l.fail(err)
	}
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	if err = l.write(nil, l.config.Now()); err == nil {
		err = l.syncLocked()
	}
	if err != nil {
		return errors.Join(err, next.file.Close())
	}
	size := max(old.size, old.written.Load())
	if early && max(size, old.length) > old.written.Load() && disk.Truncate(old.file, old.written.Load()) {
		size = old.written.Load()
	}
	l.add(next.segment)
	l.mu.Lock()
	l.resize(old.segment, size)
	l.active, l.end = next, Position{next.number, segmentHeaderSize, l.end.Number}
	l.mu.Unlock()
	return l.fail(old.file.Close())
}

// lengthen gives an unused active segment its full length. It makes a new file, since a crash
// could tear a header that is rewritten in place, and a seal already leads to this one.
func (l *Log) lengthen() error {
	l.nextMu.Lock()
	defer l.nextMu.Unlock()
	old := l.active
	temporary := l.pathIn(old.dir, old.number) + ".tmp"
	file, err := l.config.FS.Create(temporary, disk.LogCategory)
	if err != nil {
		return err
	}
	next, err := l.adopt(file, temporary, &segment{number: old.number, dir: old.dir, size: segmentHeaderSize})
	if err != nil {
		return err
	}
	l.syncMu.Lock()
	defer l.syncMu.Unlock()
	l.mu.Lock()
	l.closeReader(old.segment)
	l.active, next.segment = next, old.segment
	l.mu.Unlock()
	return old.file.Close()
}

// adopt makes the open file at path that of a segment. The header changes before the name, so
// whatever the file held before never appears under that name.
func (l *Log) adopt(file vfs.File, path string, s *segment) (*output, error) {
	o, err := begin(s, file, l.config.SegmentSize)
	if err != nil {
		return nil, err
	}
	if err := file.Close(); err != nil {
		return nil, err
	}
	name := l.pathIn(s.dir, s.number)
	if err := l.config.FS.Rename(path, name); err != nil {
		return nil, err
	}
	if err := disk.SyncDir(l.config.FS, s.dir); err != nil {
		return nil, err
	}
	// It is opened again, so that errors give its new name.
	o.file, err = l.config.FS.OpenReadWrite(name, disk.LogCategory)
	return o, err
}

// reuse makes a removed segment's file the spare, if it can.
func (l *Log) reuse(s *segment) bool {
	c := &l.config
	if !s.private || s.dir != c.ActiveDir || s.size < c.SegmentSize || s.size > 2*c.SegmentSize {
		return false
	}
	if !l.nextMu.TryLock() {
		return false // a rotation may be waiting for the room that this file takes
	}
	defer l.nextMu.Unlock()
	if l.spare != nil || l.err() != nil {
		return false
	}
	path := l.pathIn(s.dir, s.number)
	file, err := c.FS.OpenReadWrite(path, disk.LogCategory)
	if err != nil {
		return false
	}
	spare, err := l.adopt(file, path, &segment{number: l.active.number + 1, dir: s.dir, size: s.size, private: true})
	if err != nil {
		return false // if the file has been renamed, the next rotation replaces it
	}
	l.spare = spare
	return true
}

// DropSpare deletes the file that is kept for reuse, if there is one.
func (l *Log) DropSpare() error {
	l.nextMu.Lock()
	defer l.nextMu.Unlock()
	spare := l.spare
	if spare == nil {
		return nil
	}
	l.spare = nil
	l.size.Add(-spare.size)
	return errors.Join(spare.file.Close(), l.config.FS.Remove(l.pathIn(spare.dir, spare.number)))
}
