package store_test

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// watchedDisk is the real file system, and knows what has been written to each segment of
// a log, and to the state file of Raft's, since it was last synced.
type watchedDisk struct {
	vfs.FS
	power sync.RWMutex // held exclusively, it keeps files from changing
	logs  sync.Map     // of *watchedFile, by path

	fullDir atomic.Pointer[string] // is said to have no room
}

func (d *watchedDisk) GetDiskUsage(path string) (vfs.DiskUsage, error) {
	if full := d.fullDir.Load(); full != nil && *full == path {
		return vfs.DiskUsage{}, nil
	}
	return d.FS.GetDiskUsage(path)
}

func newWatchedDisk() *watchedDisk { return &watchedDisk{FS: vfs.Default} }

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

// survivors copies a directory, with zeros for the writes to its logs that were not synced.
func (d *watchedDisk) survivors(dir, to string) error {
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
		if log, ok := d.logs.Load(path); ok {
			for _, lost := range log.(*watchedFile).unsynced {
				clear(data[min(lost[0], len(data)):min(lost[1], len(data))])
			}
		}
		return errors.Join(err, os.WriteFile(name, data, 0o600))
	})
}

// numbered is a value that begins with n. Every other one is too large for Pebble to hold.
func numbered(n int64) string {
	return fmt.Sprint(n, " ", strings.Repeat(string(rune('a'+n%26)), []int{0, 520, 490, 2000}[n%4]))
}

// All three sites lose power at one instant, and only two come back at first.
func TestGroupSurvivesPowerCuts(t *testing.T) {
	t.Parallel()
	first := newSite(t, nil, false)
	sites := []*site{first, newSite(t, first, false), newSite(t, first, false)}
	random := rand.New(rand.NewPCG(*tortureSeed, 0))
	for cut := range max(1, *tortureCuts/50) {
		var acknowledged [6]atomic.Int64
		var stop atomic.Bool
		var writers sync.WaitGroup
		for id := range acknowledged {
			writers.Go(func() {
				for n := int64(1); !stop.Load(); n++ {
					if _, err := sites[id%len(sites)].change(setChange(fmt.Sprint(cut, ".", id), numbered(n))); err == nil {
						acknowledged[id].Store(n)
					}
				}
			})
		}
		enough := 5 + random.Int64N(300) // the log is trimmed meanwhile
		first.await("writes are made", func() bool { return acknowledged[random.IntN(len(acknowledged))].Load() > enough })

		var owed [len(acknowledged)]int64
		var err error
		first.disk.power.Lock()
		for id := range owed {
			owed[id] = acknowledged[id].Load()
		}
		for _, s := range sites {
			lost := s.dir
			s.dir = t.TempDir()
			err = errors.Join(err, s.disk.survivors(lost, s.dir))
		}
		first.disk.power.Unlock()
		stop.Store(true)
		writers.Wait()
		for _, s := range sites {
			err = errors.Join(err, s.Close())
		}
		must(t, err)

		random.Shuffle(len(sites), func(i, j int) { sites[i], sites[j] = sites[j], sites[i] })
		sites[0].open()
		sites[1].open()
		first.await("a write is made", func() bool { _, err := sites[0].change(setChange("after", "v")); return err == nil })
		for id, want := range owed {
			var got string
			first.await("a read is answered", func() bool { got = sites[0].get(fmt.Sprint(cut, ".", id)); return got == missing || got[0] != '<' })
			number, _, _ := strings.Cut(got, " ")
			if n, _ := strconv.ParseInt(number, 10, 64); n < want || got != missing && got != numbered(n) {
				t.Fatalf("cut %d: writer %d was told that %d is stored, and reads %.40q", cut, id, want, got)
			}
		}
		sites[2].open()
	}
}
