// Package command has the little that the root command, package remote and package files share.
package command

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// ProgramName is the root command's annotation for the name that it was run under.
const ProgramName = "program"

// IfInterrupted is a command's annotation for what to add to the word "interrupted".
const IfInterrupted = "interrupted"

// UsageError is a mistake in the command line or the configuration.
type UsageError struct{ error }

// Usage marks err as a UsageError.
func Usage(err error) error { return UsageError{err} }

// Usagef is fmt.Errorf for a UsageError.
func Usagef(format string, args ...any) error { return Usage(fmt.Errorf(format, args...)) }

// ArgumentCount checks the number of a command's arguments.
func ArgumentCount(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) > most && cmd.HasSubCommands():
			return Usagef("unknown command %q; see %s --help", args[0], cmd.CommandPath())
		case len(args) > most:
			return Usagef("unexpected argument %q; usage: %s", args[most], cmd.UseLine())
		case len(args) < least:
			return Usagef("an argument is missing; usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// WithConfig gives run the server's settings, and a context that ends at SIGINT or SIGTERM,
// so that it can tidy up.
func WithConfig(cmd *cobra.Command, run func(context.Context, config.Config) error) error {
	c, err := config.Load(cmd.Flags(), cmd.Root().Annotations[ProgramName])
	if err != nil {
		return Usage(err)
	}
	ctx, restoreSignals := signal.NotifyContext(cmd.Context(), syscall.SIGINT, syscall.SIGTERM)
	defer restoreSignals()
	context.AfterFunc(ctx, restoreSignals) // a second signal ends the process
	err = run(ctx, c)
	if err != nil && ctx.Err() != nil {
		return errors.New("interrupted" + cmd.Annotations[IfInterrupted])
	}
	return err
}

// IsTerminal reports whether a person reads w as it is written.
func IsTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

// Plural returns a number with its noun.
func Plural(n uint64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}
