package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
)

// ifInterrupted is the annotation of a command for what to add to the word "interrupted".
const ifInterrupted = "interrupted"

// task is one run of a command that works on a data directory.
type task struct {
	ctx            context.Context // ends at SIGINT or SIGTERM, so that the task can tidy up
	config         config.Config
	flags          *pflag.FlagSet
	args           []string
	stdin          io.Reader
	stdout, stderr io.Writer
	progress       *progress

	// streams is set by a task whose standard output is data. Its result is then
	// shown only on a terminal.
	streams bool
}

func (t *task) warn(text string) {
	t.progress.clear()
	_, _ = fmt.Fprintln(t.stderr, "cairn: warning:", printable.Line(text)) // there is nowhere else to say it
}

// withTask completes cmd. run returns the line that says what it did.
func withTask(cmd *cobra.Command, run func(*task) (string, error), settings ...string) *cobra.Command {
	if cmd.Name() == "check" || cmd.Name() == "history" {
		config.AddFileFlag(cmd.Flags())
	} else {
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
		t := &task{ctx: ctx, config: c, flags: cmd.Flags(), args: args, stdout: cmd.OutOrStdout(), stderr: cmd.ErrOrStderr(), progress: newProgress(cmd.ErrOrStderr())}
		t.stdin = &interruptible{ctx: ctx, from: cmd.InOrStdin()}
		result, err := run(t)
		t.progress.clear()
		switch {
		case err != nil && ctx.Err() != nil:
			return errors.New("interrupted" + cmd.Annotations[ifInterrupted])
		case err != nil:
			return err
		case !t.streams:
			_, err = fmt.Fprintln(t.stdout, printable.Lines(result))
		case t.progress.terminal != nil:
			_, err = fmt.Fprintln(t.progress.terminal, printable.Lines(result))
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
