package datadir

import (
	"crypto/rand"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"slices"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Identity is the content of disk.IdentityFile: a random name that the directory got when it
// was made, and then that of the latest group that it was in, if any. A restore keeps both. So
// every site of a group has a name in common, and so has a store with its backups.
type Identity []string

// encode gives each name a line, and then their CRC-32.
func (id Identity) encode() []byte {
	text := []byte(strings.Join(id, "\n") + "\n")
	return fmt.Appendf(text, "%08x\n", crc32.ChecksumIEEE(text))
}

// ReadIdentity returns nil if there is no such file.
func ReadIdentity(fsys vfs.FS, path string) (Identity, error) {
	content, err := disk.ReadFile(fsys, path, 1<<10)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	lines := strings.Fields(string(content))
	if id := Identity(lines[:max(0, len(lines)-1)]); len(id) > 0 && slices.Equal(lines, strings.Fields(string(id.encode()))) {
		return id, nil
	}
	return nil, damage.In(path, "its checksum does not match")
}

// WriteIdentity replaces that of a directory.
func WriteIdentity(fsys vfs.FS, dir string, id Identity) error {
	return disk.Replace(fsys, fsys.PathJoin(dir, disk.IdentityFile), id.encode())
}

// EnsureIdentity gives a directory a new one if it has none, and reports whether it did.
func EnsureIdentity(fsys vfs.FS, dir string) (made bool, err error) {
	id, err := ReadIdentity(fsys, fsys.PathJoin(dir, disk.IdentityFile))
	if err != nil || id != nil {
		return false, err
	}
	return true, WriteIdentity(fsys, dir, Identity{rand.Text()})
}

// NoteGroup adds the name of a group to the directory's Identity, and marks it as a site's.
func (d *Dir) NoteGroup(name string) error {
	if joined := d.Guard.PathJoin(d.Path, disk.JoinedFile); !disk.Exists(d.Guard, joined) {
		if err := disk.Replace(d.Guard.Vital(), joined, nil); err != nil {
			return err
		}
	}
	id, err := ReadIdentity(d.Guard, d.Guard.PathJoin(d.Path, disk.IdentityFile))
	if err != nil || len(id) == 0 || id[len(id)-1] == name {
		return err
	}
	return WriteIdentity(d.Guard.Vital(), d.Path, Identity{id[0], name})
}
