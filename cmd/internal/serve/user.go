package serve

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/user"
	"path/filepath"
	"runtime/debug"
	"strconv"
	"syscall"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// settle gives the process its user and limits.
func settle(c *config.Config) error {
	if c.CoreDumps {
		if err := raiseCoreLimit(); err != nil {
			return fmt.Errorf("-r: %w", err)
		}
	}
	if err := become(c); err != nil {
		return fmt.Errorf("-u %q: %w", c.User, err)
	}
	if c.CoreDumps {
		debug.SetTraceback("crash")
		return allowCoreDumps() // changing user forbade them
	}
	return nil
}

func raiseCoreLimit() error {
	var limit syscall.Rlimit
	if err := syscall.Getrlimit(syscall.RLIMIT_CORE, &limit); err != nil {
		return err
	}
	limit.Cur = limit.Max
	return syscall.Setrlimit(syscall.RLIMIT_CORE, &limit)
}

func become(c *config.Config) error {
	if c.User == "" {
		return nil
	}
	account, err := user.Lookup(c.User)
	if os.Geteuid() != 0 {
		if err != nil || account.Uid != strconv.Itoa(os.Geteuid()) {
			c.Warnings = append(c.Warnings, "-u has no effect unless started as root")
		}
		return nil
	}
	if err != nil {
		return err
	}
	ids, err := account.GroupIds()
	var groups []int
	for _, id := range append(ids, account.Gid) {
		gid, idErr := strconv.Atoi(id)
		groups, err = append(groups, gid), errors.Join(err, idErr)
	}
	uid, idErr := strconv.Atoi(account.Uid)
	if err := errors.Join(err, idErr); err != nil {
		return err
	}
	gid := groups[len(groups)-1]
	// Root in a user namespace may be denied its groups, which those servers pass over.
	if err := syscall.Setgroups(groups); err != nil && (c.Replaces == "" || !errors.Is(err, syscall.EPERM)) {
		return err
	}
	if err := syscall.Setgid(gid); err != nil {
		return err
	}
	if c.Replaces == config.Memcached {
		err = makeParentForGroup(c.DataDir)
	} else if c.Socket != "" {
		err = os.Lchown(c.Socket, uid, gid)
	}
	if err := errors.Join(err, makeDirFor(c.DataDir, uid, gid), makeDirFor(c.Store.LogDir, uid, gid)); err != nil {
		return err
	}
	return syscall.Setuid(uid)
}

// makeParentForGroup makes a missing parent of dir in which the process's group may
// write. Under memcached's systemd unit root cannot give a directory away, so the
// user has to make its own.
func makeParentForGroup(dir string) error {
	parent := filepath.Dir(filepath.Clean(dir))
	if _, err := os.Stat(parent); !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	defer syscall.Umask(syscall.Umask(0))
	if err := cmp.Or(os.MkdirAll(filepath.Dir(parent), 0o755), os.MkdirAll(parent, 0o770|fs.ModeSticky)); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return nil // the user may be able to
}

// makeDirFor makes a directory that the user might not be able to. One that exists
// keeps its owner. What root has no right to do is left for the user to try.
func makeDirFor(dir string, uid, gid int) error {
	if _, err := os.Stat(dir); dir == "" || !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o755), os.Mkdir(dir, 0o700)); errors.Is(err, fs.ErrPermission) {
		return nil
	} else if err != nil {
		return err
	}
	syscall.Sync() // the store makes only its own new directories durable
	if err := os.Lchown(dir, uid, gid); !errors.Is(err, fs.ErrPermission) {
		return err
	}
	return os.Remove(dir)
}
