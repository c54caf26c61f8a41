package wal

import (
	"errors"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Rotate seals the active segment, unless its file is empty, and goes on in a new one.
func (l *Log) Rotate() error {
	if l.active.size == segmentHeaderSize {
		return l.err()
	}
	return l.rotate(true)
}

// rotate is told whether the segment is sealed early. It then cuts off what lies beyond the
// seal, and leaves the next one short, since that may never be used.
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
	if l.spare = nil; next != nil {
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
	fs, old := l.config.FS, l.active
	path := l.pathIn(old.dir, old.number)
	file, err := fs.Create(path+".tmp", disk.LogCategory)
	if err != nil {
		return err
	}
	next, err := begin(&segment{number: old.number, size: segmentHeaderSize}, file, l.config.SegmentSize)
	if err != nil {
		return err
	}
	if err := errors.Join(file.Close(), fs.Rename(path+".tmp", path), disk.SyncDir(fs, old.dir)); err != nil {
		return err
	}
	// It is opened again, so that errors give its new name.
	if next.file, err = fs.OpenReadWrite(path, disk.LogCategory); err != nil {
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
	// The header changes first, so that the old records never appear under the new name.
	old, number := l.pathIn(s.dir, s.number), l.active.number+1
	file, err := c.FS.OpenReadWrite(old, disk.LogCategory)
	if err != nil {
		return false
	}
	spare, err := begin(&segment{number: number, dir: s.dir, size: s.size, private: true}, file, c.SegmentSize)
	if err != nil {
		return false
	}
	if err := errors.Join(file.Close(), c.FS.Rename(old, l.pathIn(s.dir, number))); err != nil {
		return false
	}
	// It is opened again, so that errors give its new name.
	if err = disk.SyncDir(c.FS, s.dir); err == nil {
		spare.file, err = c.FS.OpenReadWrite(l.pathIn(s.dir, number), disk.LogCategory)
	}
	if err != nil {
		l.size.Add(-s.size) // the next rotation replaces the file
		return true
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
