package disk

import (
	"io"
	"io/fs"
	"path"

	"github.com/cockroachdb/pebble/v2/vfs"
)

// Mapped is a read-only file system whose files lie elsewhere, under any names.
// It maps a name to the real path.
type Mapped struct {
	vfs.FS // empty: it answers for the directories
	files  map[string]string
}

// NewMapped returns a file system with the given files, all in dir, beside it, or in another folder.
func NewMapped(files map[string]string, dir string) (*Mapped, error) {
	m := &Mapped{FS: vfs.NewMem(), files: files}
	return m, m.MkdirAll(dir, 0o700)
}

// Open implements vfs.FS.
func (m *Mapped) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	if actual, ok := m.files[path.Clean(name)]; ok {
		return vfs.Default.Open(actual, opts...)
	}
	return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
}

// Stat implements vfs.FS.
func (m *Mapped) Stat(name string) (vfs.FileInfo, error) {
	if actual, ok := m.files[path.Clean(name)]; ok {
		return vfs.Default.Stat(actual)
	}
	return m.FS.Stat(name)
}

// List implements vfs.FS.
func (m *Mapped) List(dir string) (names []string, err error) {
	for name := range m.files {
		if path.Dir(name) == path.Clean(dir) {
			names = append(names, path.Base(name))
		}
	}
	return names, nil
}

// Lock implements vfs.FS. Whoever listed the files holds their lock.
func (m *Mapped) Lock(string) (io.Closer, error) { return io.NopCloser(nil), nil }
