package store_test

import (
	"maps"
	"sync/atomic"
	"testing"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

// site adds the helpers of this package's tests to the shared one.
type site struct {
	*storetest.Site
	disk *unsyncedDisk
}

func newSite(t *testing.T, join *site, replica bool) *site {
	if join != nil {
		return &site{storetest.NewSite(t, join.disk, join.Site, replica), join.disk}
	}
	disk := &unsyncedDisk{FS: vfs.Default}
	return &site{storetest.NewSite(t, disk, nil, false), disk}
}

func (s *site) set(key, value string) {
	s.T.Helper()
	_, err := s.Apply(setChange(key, value))
	must(s.T, err)
}

// reopen restarts the site, which takes up any change to its options.
func (s *site) reopen() {
	s.T.Helper()
	must(s.T, s.Close())
	s.Open()
	storetest.Await(s.T, "it is ready", s.Ready)
}

func (s *site) stat(name string) string { return maps.Collect(s.Stats(store.StatsGeneral))[name] }

func setChange(key, value string) store.Change {
	return store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(value)}
}

// unsyncedDisk is the real file system without its syncs, whose delays could cause elections.
type unsyncedDisk struct {
	vfs.FS
	fullDir atomic.Pointer[string] // is said to have no room
}

func (d *unsyncedDisk) GetDiskUsage(path string) (vfs.DiskUsage, error) {
	if full := d.fullDir.Load(); full != nil && *full == path {
		return vfs.DiskUsage{}, nil
	}
	return d.FS.GetDiskUsage(path)
}

func (d *unsyncedDisk) Create(name string, category vfs.DiskWriteCategory) (vfs.File, error) {
	return withoutSyncs(d.FS.Create(name, category))
}

func (d *unsyncedDisk) OpenReadWrite(name string, category vfs.DiskWriteCategory, options ...vfs.OpenOption) (vfs.File, error) {
	return withoutSyncs(d.FS.OpenReadWrite(name, category, options...))
}

func withoutSyncs(f vfs.File, err error) (vfs.File, error) {
	if err != nil {
		return nil, err
	}
	return unsyncedFile{f}, nil
}

type unsyncedFile struct{ vfs.File }

func (unsyncedFile) Sync() error     { return nil }
func (unsyncedFile) SyncData() error { return nil }
