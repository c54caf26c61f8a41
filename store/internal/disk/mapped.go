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
	base   vfs.FS
	files  map[string]string
}

// NewMapped returns a file system with the given files of base, and the directory of a Pebble.
func NewMapped(base vfs.FS, files map[string]string) (*Mapped, error) {
	m := &Mapped{FS: vfs.NewMem(), base: base, files: files}
	return m, m.MkdirAll(PebbleDir, DirMode)
}

// Open implements vfs.FS.
func (m *Mapped) Open(name string, opts ...vfs.OpenOption) (vfs.File, error) {
	actual, ok := m.files[path.Clean(name)]
	if !ok {
		return nil, &fs.PathError{Op: "open", Path: name, Err: fs.ErrNotExist}
	}
	f, err := m.base.Open(actual, opts...)
	if err == nil && IsTable(name) {
		f = checkedTable{f, name}
	}
	return f, err
}

// Stat implements vfs.FS.
func (m *Mapped) Stat(name string) (vfs.FileInfo, error) {
	if actual, ok := m.files[path.Clean(name)]; ok {
		return m.base.Stat(actual)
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
