package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
)

// task is one run of a command that works on a data directory.
type task struct {
	ctx            context.Context // ends at SIGINT or SIGTERM, so that the task can tidy up
	config         config.Config
	args           []string
	stdin          io.Reader
	stdout, stderr io.Writer
	progress       *progress

	// streams is set by a task whose standard output is data. Its result is then
	// shown only on a terminal.
	streams bool
}

// withTask completes cmd. run returns the line that says what it did.
func withTask(cmd *cobra.Command, run func(*task) (string, error), settings ...string) *cobra.Command {
	if cmd.Name() != "check" {
		config.AddStoreFlags(cmd.Flags(), settings...)
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c, err := config.Load(cmd.Flags(), cmd.Root().Annotations[programName])
		if err != nil {
			return usageError{err}
		}
		ctx, restoreSignals := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
		defer restoreSignals()
		context.AfterFunc(ctx, restoreSignals) // a second signal ends the process
		t := &task{ctx: ctx, config: c, args: args, stdout: cmd.OutOrStdout(), stderr: cmd.ErrOrStderr(), progress: newProgress(cmd.ErrOrStderr())}
		t.stdin = &interruptible{ctx: ctx, from: cmd.InOrStdin()}
		result, err := run(t)
		t.progress.clear()
		switch {
		case err != nil && ctx.Err() != nil:
			return errors.New("interrupted")
		case err != nil:
			return err
		case !t.streams:
			_, err = fmt.Fprintln(t.stdout, result)
		case t.progress.terminal != nil:
			_, err = fmt.Fprintln(t.progress.terminal, result)
		}
		return err
	}
	return cmd
}

// interruptible stops reading when its context ends, even if nothing is arriving.
type interruptible struct {
	ctx  context.Context
	from io.Reader
	pipe *io.PipeReader
}

func (r *interruptible) Read(p []byte) (int, error) {
	if r.pipe == nil {
		var w *io.PipeWriter
		r.pipe, w = io.Pipe()
		context.AfterFunc(r.ctx, func() { w.CloseWithError(r.ctx.Err()) })
		go func() {
			_, err := io.CopyBuffer(w, struct{ io.Reader }{r.from}, make([]byte, 256<<10))
			w.CloseWithError(err)
		}()
	}
	return r.pipe.Read(p)
}

// keepOwner runs write, and if root has so written in another user's directory,
// gives that user what is there. The server would otherwise fail to start.
func keepOwner(dir string, write func() error) error {
	info, statErr := os.Stat(dir)
	err := write()
	if statErr != nil || os.Geteuid() != 0 {
		return err
	}
	owner, ok := info.Sys().(*syscall.Stat_t)
	if !ok || owner.Uid == 0 {
		return err
	}
	root, openErr := os.OpenRoot(dir)
	if openErr != nil {
		return errors.Join(err, openErr)
	}
	return errors.Join(err, fs.WalkDir(root.FS(), ".", func(path string, _ fs.DirEntry, err error) error {
		if err != nil || !isCairns(path) {
			return err
		}
		return root.Lchown(path, int(owner.Uid), int(owner.Gid))
	}), root.Close())
}

// isCairns reports whether a path within a data directory is one that Cairn makes.
func isCairns(path string) bool {
	top, _, _ := strings.Cut(path, "/")
	return top == "FORMAT" || top == "pebble" || top == "ballast" || top == transfer.ImportedFile || top == transfer.ImportingFile
}
