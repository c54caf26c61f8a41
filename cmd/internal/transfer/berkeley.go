package transfer

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"

	"github.com/cairn-kv/cairn/store"
)

// FromHome recovers a private copy of a memcachedb's files in scratch, which it
// makes, and returns the copy's items. The caller removes scratch.
//
// The database file alone is not enough: after a kill, whatever was written
// since the last checkpoint is only in the logs, and db_dump does not miss it.
func FromHome(ctx context.Context, h Home, scratch string, report func(int64)) (Source, error) {
	dump, err := findTool("dump")
	if err != nil {
		return nil, err
	}
	name, err := h.copyTo(ctx, scratch, report)
	if err != nil {
		return nil, err
	}
	if len(h.Logs) > 0 {
		if err := runTool(ctx, scratch, "recover", "-h", "."); err != nil {
			return nil, fmt.Errorf("cannot replay the logs: %w", err)
		}
	}
	for _, log := range h.Logs {
		if err := checkReplayed(log, filepath.Join(scratch, filepath.Base(log))); err != nil {
			return nil, err
		}
	}
	// db_dump takes a damaged page for the end of the database.
	if err := runTool(ctx, scratch, "verify", "./"+name); err != nil {
		return nil, fmt.Errorf("damaged file %s: %w", h.Database, err)
	}
	return func(emit func(*store.Change) error) error {
		ctx, stop := context.WithCancel(ctx)
		defer stop()
		cmd := toolCommand(ctx, scratch, dump, "./"+name)
		var complaint bytes.Buffer
		cmd.Stderr = &complaint
		out, err := cmd.StdoutPipe()
		if err := errors.Join(err, cmd.Start()); err != nil {
			return err
		}
		if err = FromStream(out)(emit); err != nil {
			stop()
		}
		if waitErr := cmd.Wait(); waitErr != nil && (err == nil || complaint.Len() > 0) {
			err = errors.Join(err, fmt.Errorf("%s failed (%w): %.1000s", dump, waitErr, complaint.String()))
		}
		return err
	}, nil
}

func findTool(job string) (string, error) {
	for _, name := range []string{"db5.3_" + job, "db_" + job, "db53_" + job} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", fmt.Errorf("db_%s is not installed: install the package db5.3-util (Debian, Ubuntu) or libdb-utils (Fedora, RHEL)", job)
}

func runTool(ctx context.Context, dir, job string, args ...string) error {
	tool, err := findTool(job)
	if err != nil {
		return err
	}
	if output, err := toolCommand(ctx, dir, tool, args...).CombinedOutput(); err != nil {
		return fmt.Errorf("%s failed (%w): %.500s", tool, err, output)
	}
	return nil
}

func toolCommand(ctx context.Context, dir, tool string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, tool, args...)
	// DB_HOME would lead it to the original.
	cmd.Dir, cmd.Env = dir, slices.DeleteFunc(os.Environ(), func(entry string) bool { return strings.HasPrefix(entry, "DB_HOME=") })
	return cmd
}

// copyTo returns the database's path within scratch.
func (h Home) copyTo(ctx context.Context, scratch string, report func(int64)) (name string, err error) {
	before := h.fingerprint()
	if pid := openElsewhere(h.Database); pid != "" {
		return "", fmt.Errorf("process %s has %q open: stop memcachedb first, or import from it with --from", pid, h.Database)
	}
	if err := os.MkdirAll(scratch, 0o700); err != nil {
		return "", err
	}
	if name, err = h.copyLogs(ctx, scratch, report); err != nil {
		return "", err
	}
	err = copyFile(ctx, h.Database, filepath.Join(scratch, name), report)
	if err == nil && h.fingerprint() != before {
		err = errors.New("the files changed while they were copied: stop memcachedb first, or import from it with --from")
	}
	return name, err
}

func copyFile(ctx context.Context, from, to string, report func(int64)) error {
	if err := os.MkdirAll(filepath.Dir(to), 0o700); err != nil {
		return err
	}
	source, err := os.Open(from)
	if err != nil {
		return err
	}
	copied, err := os.Create(to)
	for err == nil {
		var n int64
		if n, err = io.CopyN(copied, source, 8<<20); err == nil {
			err = ctx.Err()
		}
		report(n)
	}
	if errors.Is(err, io.EOF) {
		err = copied.Close()
	}
	return errors.Join(err, source.Close())
}

// openElsewhere returns a process that has the file open, or "". It can see only
// the processes of this user, unless it is root, and only on Linux.
func openElsewhere(path string) (pid string) {
	file, err := os.Stat(path)
	if err != nil {
		return ""
	}
	descriptors, _ := filepath.Glob("/proc/[0-9]*/fd/*") // the pattern is valid
	for _, descriptor := range descriptors {
		// Reading the link first avoids touching files on a mount that hangs.
		if target, err := os.Readlink(descriptor); err == nil && filepath.Base(target) == filepath.Base(path) {
			if open, err := os.Stat(descriptor); err == nil && os.SameFile(file, open) {
				return filepath.Base(filepath.Dir(filepath.Dir(descriptor)))
			}
		}
	}
	return ""
}
