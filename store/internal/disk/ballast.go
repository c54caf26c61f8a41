package disk

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
)

const (
	firstPiece = 64 << 10
	maxPiece   = 4 << 20
)

// ballast is a folder of empty files with disk blocks reserved for them. Having
// no length, they cost a copy of the directory nothing.
//
// It is given up a piece at a time, smallest first, because whatever filled the
// disk may well take all that Cairn frees and does not use at once.
type ballast struct {
	fs  vfs.FS
	dir string

	mu   sync.Mutex
	size int64 // that KeepBallast has asked for, or 0 if any of that may be gone
}

// release frees a piece, which an earlier process may have reserved. It reports
// whether there was one beyond the number to keep.
func (b *ballast) release(keep int) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.size = 0
	names, err := b.fs.List(b.dir)
	return err == nil && len(names) > keep && b.fs.Remove(b.fs.PathJoin(b.dir, slices.Min(names))) == nil
}

// SpendBallast frees a piece for a write that has found the disk full under another Guard.
func (g *Guard) SpendBallast() {
	g.fullAt.Store(new(time.Now()))
	g.onFull()
	g.ballast.release(0)
}

// DropBallast frees all the reserved blocks.
func (g *Guard) DropBallast() {
	for more := true; more; {
		more = g.ballast.release(0)
	}
}

// KeepBallast reserves at least size bytes. It reports false if the disk has no
// room for them. Where blocks cannot be reserved at all, there is no ballast.
func (g *Guard) KeepBallast(size int64) bool {
	b := &g.ballast
	b.mu.Lock()
	defer b.mu.Unlock()
	if size <= b.size {
		return true
	}
	err := b.fs.MkdirAll(b.dir, DirMode)
	for i, piece, left := 0, int64(firstPiece), size; left > 0 && err == nil; i++ {
		var f vfs.File
		if f, err = b.fs.OpenReadWrite(b.fs.PathJoin(b.dir, fmt.Sprintf("%03d", i)), vfs.WriteCategoryUnspecified); err == nil {
			err = errors.Join(f.Preallocate(0, min(piece, left)), f.Close())
		}
		left, piece = left-piece, min(2*piece, maxPiece)
	}
	if IsFull(err) {
		return false
	}
	b.size = size
	return true
}

// Ballast returns the bytes that the file system has really reserved, for this process or an earlier
// one. ZFS, for one, accepts the request and reserves nothing.
func (g *Guard) Ballast() int64 {
	b := &g.ballast
	b.mu.Lock()
	defer b.mu.Unlock()
	var found int64
	names, _ := b.fs.List(b.dir) // what cannot be seen does not count
	for _, name := range names {
		if info, err := b.fs.Stat(b.fs.PathJoin(b.dir, name)); err == nil {
			if system, ok := info.Sys().(*syscall.Stat_t); ok {
				found += system.Blocks * 512
			}
		}
	}
	return found
}
