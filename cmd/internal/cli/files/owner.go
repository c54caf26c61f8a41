package files

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/memcachedb"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
)

// keepOwner comes before a task writes a store. If root writes it for another user, that user
// is given the files when the task ends. The server would otherwise fail to start.
func (t *task) keepOwner() error {
	uid, gid, err := t.owner()
	if err != nil || uid == 0 || os.Geteuid() != 0 {
		return err
	}
	dir := t.config.DataDir
	wasEmpty := isEmpty(dir)
	parents := missingParents(dir)
	t.atEnd(func() error {
		root, err := os.OpenRoot(dir)
		if err != nil {
			return nil // nothing was made
		}
		for _, parent := range parents {
			err = errors.Join(err, os.Chmod(parent, 0o755)) // or the user could not reach the store
		}
		if len(parents) > 0 && t.config.Replaces == config.Memcached {
			err = errors.Join(err, os.Lchown(parents[0], uid, gid)) // it will make the directories of other ports there
		}
		// An empty directory, such as a mount point, was there only for the store.
		filled := wasEmpty && !isEmpty(dir)
		walkErr := fs.WalkDir(root.FS(), ".", func(path string, _ fs.DirEntry, err error) error {
			if err == nil && (isCairns(path) || path == "." && filled) {
				return root.Lchown(path, uid, gid)
			}
			return err
		})
		return errors.Join(err, walkErr, root.Close())
	})
	return nil
}

// missingParents returns the directories above dir that do not exist, the nearest first.
func missingParents(dir string) (missing []string) {
	for dir = filepath.Clean(dir); dir != filepath.Dir(dir); {
		dir = filepath.Dir(dir)
		if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
			break
		}
		missing = append(missing, dir)
	}
	return missing
}

// owner is the user given with -u, or else whoever owns the directory, or else
// the store or the memcachedb database in it.
func (t *task) owner() (uid, gid int, err error) {
	if t.config.User != "" {
		account, err := user.Lookup(t.config.User)
		if err != nil {
			return 0, 0, fmt.Errorf("-u: %w", err)
		}
		uid, uidErr := strconv.Atoi(account.Uid)
		gid, gidErr := strconv.Atoi(account.Gid)
		return uid, gid, errors.Join(uidErr, gidErr)
	}
	for _, path := range []string{t.config.DataDir, filepath.Join(t.config.DataDir, "pebble"), filepath.Join(t.config.DataDir, t.config.DBFile)} {
		var s syscall.Stat_t
		if syscall.Stat(path, &s) == nil && s.Uid != 0 {
			return int(s.Uid), int(s.Gid), nil
		}
	}
	return 0, 0, nil
}

func isEmpty(dir string) bool {
	entries, _ := os.ReadDir(dir) // it may not exist yet
	return !slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return e.Name() != "lost+found" && e.Name() != "restoring" })
}

// isCairns reports whether a path within a data directory is one that Cairn makes.
func isCairns(path string) bool {
	top, _, _ := strings.Cut(path, "/")
	return slices.Contains([]string{
		"FORMAT", "ID", "RESTORED", "pebble", "log", "ballast", "damaged", "repaired", memcachedb.ImportedFile, transfer.ImportingFile,
	}, top)
}
