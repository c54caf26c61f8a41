package datadir

import (
	"crypto/rand"
	"errors"
	"io/fs"
	"regexp"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Identity is the content of disk.IdentityFile: a random name that the directory got when it
// was made, and then that of the latest group that it was in, if any. A restore keeps both. So
// every site of a group has a name in common, and so has a store with its backups.
type Identity []string

// ReadIdentity returns the names in a file that are well formed. A missing file has none.
func ReadIdentity(fsys vfs.FS, path string) (Identity, error) {
	content, err := disk.ReadFile(fsys, path, 1<<10)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return regexp.MustCompile(`[0-9A-Za-z]{8,64}`).FindAllString(string(content), 2), err
}

func (id Identity) write(fsys vfs.FS, dir string) error {
	return disk.Replace(fsys, fsys.PathJoin(dir, disk.IdentityFile), []byte(strings.Join(id, "\n")+"\n"))
}

func ensureIdentity(fsys vfs.FS, dir string) error {
	id, err := ReadIdentity(fsys, fsys.PathJoin(dir, disk.IdentityFile))
	if err != nil || len(id) > 0 {
		return err
	}
	return Identity{rand.Text()}.write(fsys, dir)
}

// NoteGroup adds the name of a group to the directory's Identity.
func (d *Dir) NoteGroup(name string) error {
	id, err := ReadIdentity(d.Guard, d.Guard.PathJoin(d.Path, disk.IdentityFile))
	if err != nil || len(id) == 0 || id[len(id)-1] == name {
		return err
	}
	return Identity{id[0], name}.write(d.Guard.Vital(), d.Path)
}
