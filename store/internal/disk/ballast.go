package disk

import (
	"errors"
	"fmt"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	firstPiece = 64 << 10
	maxPiece   = 4 << 20
)

// Ballast is a folder of empty files with disk blocks reserved for them. Having
// no length, they cost a copy of the directory nothing.
//
// It is given up a piece at a time, smallest first, because whatever filled the
// disk may well take all that Cairn frees and does not use at once.
type Ballast struct {
	fs  vfs.FS
	dir string

	mu   sync.Mutex
	size int64 // that Keep has asked for, or 0 if any of that may be gone
}

// release frees a piece, which an earlier process may have reserved. It reports
// whether there was one beyond the number to keep.
func (b *Ballast) release(keep int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.size = 0
	names, err := b.fs.List(b.dir)
	return err == nil && len(names) > keep && b.fs.Remove(b.fs.PathJoin(b.dir, slices.Min(names))) == nil
}

// Drop frees all the reserved blocks.
func (b *Ballast) Drop() {
	for more := true; more; {
		more = b.release(0)
	}
}

// Keep reserves at least size bytes. It reports false if the disk has no
// room for them. Where blocks cannot be reserved at all, there is no ballast.
func (b *Ballast) Keep(size int64) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	if size <= b.size {
		return true
	}
	err := b.fs.MkdirAll(b.dir, DirMode)
	piece := int64(firstPiece)
	for i, left := 0, size; left > 0 && err == nil; i++ {
		err = b.reserve(fmt.Sprintf("%03d", i), min(piece, left))
		left -= piece
		piece = min(2*piece, maxPiece)
	}
	if IsFull(err) {
		return false
	}
	b.size = size
	return true
}

func (b *Ballast) reserve(name string, size int64) error {
	f, err := b.fs.OpenReadWrite(b.fs.PathJoin(b.dir, name), vfs.WriteCategoryUnspecified)
	if err != nil {
		return err
	}
	err = repeatIfInterrupted(func() error { return f.Preallocate(0, size) })
	return errors.Join(err, f.Close())
}

// Size returns the bytes that the file system has really reserved, for this process or an earlier
// one. ZFS, for one, accepts the request and reserves nothing.
func (b *Ballast) Size() int64 { return Allocated(b.fs, b.dir) }
