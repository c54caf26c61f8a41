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

// dropPrivileges makes the process that of -u's user, and lets it leave a core file if -r asks.
func (p *process) dropPrivileges() error {
	if p.CoreDumps {
		if err := raiseCoreLimit(); err != nil {
			return fmt.Errorf("-r: %w", err)
		}
	}
	if err := p.becomeUser(); err != nil {
		return fmt.Errorf("-u %q: %w", p.User, err)
	}
	if p.CoreDumps {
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

func (p *process) becomeUser() error {
	if p.User == "" {
		return nil
	}
	account, err := user.Lookup(p.User)
	if os.Geteuid() != 0 {
		if err != nil || account.Uid != strconv.Itoa(os.Geteuid()) {
			p.warn("-u has no effect unless started as root")
		}
		return nil
	}
	if err != nil {
		return err
	}
	groupIDs, err := account.GroupIds()
	if err != nil {
		return err
	}
	ids := append([]string{account.Uid, account.Gid}, groupIDs...)
	numbers := make([]int, len(ids))
	for i, id := range ids {
		if numbers[i], err = strconv.Atoi(id); err != nil {
			return err
		}
	}
	uid, gid, groups := numbers[0], numbers[1], numbers[1:]
	// Root in a user namespace may be denied its groups, which memcached and memcachedb pass over.
	if err := syscall.Setgroups(groups); err != nil && (p.Replaces == "" || !errors.Is(err, syscall.EPERM)) {
		return err
	}
	if err := syscall.Setgid(gid); err != nil {
		return err
	}
	if p.Replaces == config.Memcached {
		err = makeParentForGroup(p.DataDir)
	} else if p.Socket != "" {
		err = os.Lchown(p.Socket, uid, gid)
	}
	if err := errors.Join(err, makeDirFor(p.DataDir, uid, gid), makeDirFor(p.Store.LogDir, uid, gid)); err != nil {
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
	umask := syscall.Umask(0)
	defer syscall.Umask(umask)
	err := os.MkdirAll(filepath.Dir(parent), 0o755)
	if err == nil {
		err = os.MkdirAll(parent, 0o770|fs.ModeSticky)
	}
	if errors.Is(err, fs.ErrPermission) {
		return nil // the user may be able to
	}
	return err
}

// makeDirFor makes a directory that the user might not be able to. One that exists
// keeps its owner. What root has no right to do is left for the user to try.
func makeDirFor(dir string, uid, gid int) error {
	if _, err := os.Stat(dir); dir == "" || !errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	err := os.MkdirAll(filepath.Dir(filepath.Clean(dir)), 0o755)
	if err == nil {
		err = os.Mkdir(dir, 0o700)
	}
	if errors.Is(err, fs.ErrPermission) {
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
