package faults_test

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk/disktest"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

// watchedDisk is the real file system, and knows what has been written to each segment of
// a log, and to the state file of Raft's, since it was last synced.
type watchedDisk struct {
	vfs.FS
	power sync.RWMutex // held exclusively, it keeps files from changing
	logs  sync.Map     // of *watchedFile, by path

	cache disktest.PageCache // has what failed syncs have left
}

// throughCache returns the disk as the sites see it.
func (d *watchedDisk) throughCache() vfs.FS { return d.cache.Over(d) }

type watchedFile struct {
	vfs.File
	disk *watchedDisk
	name string

	mu       sync.Mutex
	written  int      // by Write
	unsynced [][2]int // from and to
}

func (d *watchedDisk) watch(name string, open func() (vfs.File, error)) (vfs.File, error) {
	d.power.RLock()
	defer d.power.RUnlock()
	f, err := open()
	if err != nil {
		return nil, err
	}
	watched := &watchedFile{File: f, disk: d, name: name}
	d.logs.Store(name, watched)
	return watched, nil
}

func (d *watchedDisk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return d.watch(name, func() (vfs.File, error) { return d.FS.Create(name, category) })
}

func (d *watchedDisk) OpenReadWrite(name string, category vfs.DiskWriteCategory, options ...vfs.OpenOption) (vfs.File, error) {
	return d.watch(name, func() (vfs.File, error) { return d.FS.OpenReadWrite(name, category, options...) })
}

func (d *watchedDisk) Rename(old, name string) error {
	d.power.RLock()
	defer d.power.RUnlock()
	if f, ok := d.logs.LoadAndDelete(old); ok {
		d.logs.Store(name, f)
	}
	return d.FS.Rename(old, name)
}

func (d *watchedDisk) Remove(name string) error {
	d.power.RLock()
	defer d.power.RUnlock()
	return d.FS.Remove(name)
}

func (f *watchedFile) Write(p []byte) (int, error) {
	f.disk.power.RLock()
	defer f.disk.power.RUnlock()
	if filepath.Base(filepath.Dir(f.name)) == "raft" {
		f.mu.Lock()
		defer f.mu.Unlock()
		f.unsynced = append(f.unsynced, [2]int{f.written, f.written + len(p)})
		f.written += len(p)
	}
	return f.File.Write(p)
}

// WriteAt is how a log is written.
func (f *watchedFile) WriteAt(p []byte, offset int64) (int, error) {
	f.disk.power.RLock()
	defer f.disk.power.RUnlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.unsynced = append(f.unsynced, [2]int{int(offset), int(offset) + len(p)})
	return f.File.WriteAt(p, offset)
}

func (f *watchedFile) Sync() error { return f.SyncData() }

// SyncData only takes note, since the machine's own power stays on.
func (f *watchedFile) SyncData() error {
	f.disk.power.RLock()
	defer f.disk.power.RUnlock()
	f.mu.Lock()
	defer f.mu.Unlock()
	f.unsynced = nil
	return nil
}

// survivors copies a directory, with zeros for the writes to its logs that were not synced. With
// failedSync the cache still shows those writes, as it does if their sync failed and the power stayed on.
func (d *watchedDisk) survivors(dir, to string, failedSync bool) error {
	return filepath.WalkDir(dir, func(path string, entry fs.DirEntry, err error) error {
		name := filepath.Join(to, strings.TrimPrefix(path, dir))
		switch {
		case errors.Is(err, fs.ErrNotExist): // a checkpoint that has been sent
			return nil
		case err != nil:
			return err
		case entry.Name() == "ballast", entry.Name() == "checkpoints", entry.Name() == "incoming":
			return fs.SkipDir
		case entry.IsDir():
			return os.MkdirAll(name, 0o700)
		}
		data, err := os.ReadFile(path)
		cached := bytes.Clone(data)
		if log, ok := d.logs.Load(path); ok {
			for _, lost := range log.(*watchedFile).unsynced {
				clear(data[min(lost[0], len(data)):min(lost[1], len(data))])
			}
		}
		if failedSync && storetest.IsSegment(name) {
			d.cache.Keep(name, cached, data)
		}
		return errors.Join(err, os.WriteFile(name, data, 0o600))
	})
}
