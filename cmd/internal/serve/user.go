package serve

import (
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

// settle gives the process its user and limits, once its sockets are bound.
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
	if c.Socket != "" {
		err = os.Lchown(c.Socket, uid, gid)
	}
	if err := errors.Join(err, makeDirFor(c.DataDir, uid, gid), makeDirFor(c.Store.LogDir, uid, gid)); err != nil {
		return err
	}
	return errors.Join(syscall.Setgroups(groups), syscall.Setgid(gid), syscall.Setuid(uid))
}

// makeDirFor makes a directory that the user could not. One that exists keeps its owner.
func makeDirFor(dir string, uid, gid int) error {
	if _, err := os.Stat(dir); dir == "" || !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	if err := errors.Join(os.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o755), os.Mkdir(dir, 0o700)); err != nil {
		return err
	}
	syscall.Sync() // the store makes only its own new directories durable
	return os.Lchown(dir, uid, gid)
}
