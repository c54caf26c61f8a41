package cli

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
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
)

// keepOwner runs write, and if root has so written a store for another user,
// gives that user its files. The server would otherwise fail to start.
func (t *task) keepOwner(write func() error) error {
	dir := t.config.DataDir
	// An empty directory, such as a mount point, is there only for the store.
	names, _ := os.ReadDir(dir) // it may not exist yet
	empty := !slices.ContainsFunc(names, isContent)
	uid, gid, err := t.owner()
	if err != nil {
		return err
	}
	if uid == 0 || os.Geteuid() != 0 {
		return write()
	}
	parents := missingParents(dir)
	err = write()
	root, openErr := os.OpenRoot(dir)
	if openErr != nil {
		return err // nothing was made
	}
	for _, parent := range parents {
		err = errors.Join(err, os.Chmod(parent, 0o755)) // or the user could not reach the store
	}
	if len(parents) > 0 && t.config.Replaces == config.Memcached {
		err = errors.Join(err, os.Lchown(parents[0], uid, gid)) // it will make the directories of other ports there
	}
	after, _ := os.ReadDir(dir) // the walk reports a failure
	return errors.Join(err, fs.WalkDir(root.FS(), ".", func(path string, _ fs.DirEntry, err error) error {
		if made := empty && path == "." && slices.ContainsFunc(after, isContent); err != nil || !made && !isCairns(path) {
			return err
		}
		return root.Lchown(path, uid, gid)
	}), root.Close())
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
		if info, err := os.Stat(path); err == nil {
			if s, ok := info.Sys().(*syscall.Stat_t); ok && s.Uid != 0 {
				return int(s.Uid), int(s.Gid), nil
			}
		}
	}
	return 0, 0, nil
}

func isContent(e fs.DirEntry) bool { return e.Name() != "lost+found" && e.Name() != "restoring" }

// isCairns reports whether a path within a data directory is one that Cairn makes.
func isCairns(path string) bool {
	top, _, _ := strings.Cut(path, "/")
	return slices.Contains([]string{
		"FORMAT", "ID", "RESTORED", "pebble", "log", "ballast", "damaged", "repaired", transfer.ImportedFile, transfer.ImportingFile,
	}, top)
}
