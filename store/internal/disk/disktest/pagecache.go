// Package disktest simulates what Linux does after a failed fsync. The pages that it could not write
// stay in its cache and are marked clean. So reads show them, later syncs succeed without writing
// them, and they are gone after a reboot.
package disktest

import (
	"bytes"
	"errors"
	"io/fs"
	"math"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// pageSize is smaller than any system's, so that tiny segments have several pages.
const pageSize = 512

// unwritten is the pages of one file that are only in the cache, by their offsets.
type unwritten map[int64][]byte

// PageCache holds the pages that failed syncs have left. Its zero value is empty.
type PageCache struct {
	mu    sync.Mutex
	files map[string]unwritten // by path
}

// Keep has a file read as cached, although its device has other bytes. Both have the same length.
func (c *PageCache) Keep(path string, cached, device []byte) {
	pages := unwritten{}
	for at := 0; at < len(cached); at += pageSize {
		end := min(at+pageSize, len(cached))
		if !bytes.Equal(cached[at:end], device[at:end]) {
			pages[int64(at)] = bytes.Clone(cached[at:end])
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.files == nil {
		c.files = map[string]unwritten{}
	}
	c.files[path] = pages
}

// FailSync returns a copy of a disk, and its cache, as the next process finds them if this one
// ends because a sync of path has failed. A random part of that sync's pages has been written.
func FailSync(from *vfs.MemFS, path string, random *rand.Rand) (*vfs.MemFS, *PageCache, error) {
	synced, err := disk.ReadFile(from.CrashClone(vfs.CrashCloneCfg{}), path, math.MaxInt64)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, nil, err
	}
	left := from.CrashClone(vfs.CrashCloneCfg{UnsyncedDataPercent: 100, RNG: random})
	cached, err := disk.ReadFile(left, path, math.MaxInt64)
	if err != nil {
		return nil, nil, err
	}
	device := make([]byte, len(cached))
	copy(device, synced)
	writtenPercent := 40 * random.IntN(3)
	for at := 0; at < len(cached); at += pageSize {
		if random.IntN(100) < writtenPercent {
			copy(device[at:], cached[at:min(at+pageSize, len(cached))])
		}
	}
	cache := new(PageCache)
	cache.Keep(path, cached, device)
	return left, cache, disk.Replace(left, path, device)
}

// Over returns a device as it is seen through the cache.
func (c *PageCache) Over(device vfs.FS) vfs.FS { return cachedFS{device, c} }

func (c *PageCache) pagesOf(path string) unwritten {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.files[path]
}

// name says which pages are now those of the file at path.
func (c *PageCache) name(path string, pages unwritten) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if pages == nil {
		delete(c.files, path)
	} else {
		c.files[path] = pages
	}
}

type cachedFS struct {
	vfs.FS
	cache *PageCache
}

func (c cachedFS) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	c.cache.name(name, nil)
	return c.FS.Create(name, category)
}

func (c cachedFS) Link(oldname, newname string) error {
	c.cache.name(newname, c.cache.pagesOf(oldname))
	return c.FS.Link(oldname, newname)
}

func (c cachedFS) Rename(oldname, newname string) error {
	c.cache.name(newname, c.cache.pagesOf(oldname))
	c.cache.name(oldname, nil)
	return c.FS.Rename(oldname, newname)
}

func (c cachedFS) Open(name string, options ...vfs.OpenOption) (vfs.File, error) {
	if slices.Contains(options, vfs.OpenOption(disk.BypassCache{})) {
		return c.FS.Open(name, options...)
	}
	f, err := c.FS.Open(name, options...)
	return c.wrap(name, f, err)
}

func (c cachedFS) OpenReadWrite(name string, category vfs.DiskWriteCategory, options ...vfs.OpenOption) (vfs.File, error) {
	f, err := c.FS.OpenReadWrite(name, category, options...)
	return c.wrap(name, f, err)
}

func (c cachedFS) wrap(name string, f vfs.File, err error) (vfs.File, error) {
	pages := c.cache.pagesOf(name)
	if err != nil || pages == nil {
		return f, err
	}
	return &cachedFile{File: f, cache: c.cache, pages: pages}, nil
}

type cachedFile struct {
	vfs.File
	cache *PageCache
	pages unwritten
	read  int64 // the offset of Read
}

func (f *cachedFile) Read(p []byte) (int, error) {
	n, err := f.File.Read(p)
	f.overlay(p[:n], f.read)
	f.read += int64(n)
	return n, err
}

func (f *cachedFile) ReadAt(p []byte, offset int64) (int, error) {
	n, err := f.File.ReadAt(p, offset)
	f.overlay(p[:n], offset)
	return n, err
}

// overlay lays the cached pages over what was read from the device.
func (f *cachedFile) overlay(p []byte, offset int64) {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	for at := offset / pageSize * pageSize; at < offset+int64(len(p)); at += pageSize {
		page := f.pages[at]
		skipped := min(max(0, offset-at), int64(len(page)))
		copy(p[max(0, at-offset):], page[skipped:])
	}
}

// WriteAt makes the pages that it touches dirty again, so the device gets the whole of each.
func (f *cachedFile) WriteAt(p []byte, offset int64) (int, error) {
	for at := offset / pageSize * pageSize; at < offset+int64(len(p)); at += pageSize {
		f.cache.mu.Lock()
		page := f.pages[at]
		delete(f.pages, at)
		f.cache.mu.Unlock()
		if page == nil {
			continue
		}
		if _, err := f.File.WriteAt(page, at); err != nil {
			return 0, err
		}
	}
	return f.File.WriteAt(p, offset)
}
