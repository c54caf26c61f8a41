// Package cli is the command line: its commands, their help and exit statuses.
package cli

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/cmd/internal/serve"
)

const (
	exitFailure = 1
	exitUsage   = 2
)

// programName is the root command's annotation for the name that it was run under.
const programName = "program"

// usageError is a mistake in the command line or the configuration.
type usageError struct{ error }

func usagef(format string, args ...any) error { return usageError{fmt.Errorf(format, args...)} }

// argumentCount checks the number of a command's arguments.
func argumentCount(least, most int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		switch {
		case len(args) > most && cmd.HasSubCommands():
			return usagef("unknown command %q; see %s --help", args[0], cmd.CommandPath())
		case len(args) > most:
			return usagef("unexpected argument %q; usage: %s", args[most], cmd.UseLine())
		case len(args) < least:
			return usagef("an argument is missing; usage: %s", cmd.UseLine())
		}
		return nil
	}
}

// group returns a command that only holds others.
func group(use, short string) *cobra.Command {
	return &cobra.Command{
		Use: use, Short: short, Args: argumentCount(0, 0),
		RunE: func(cmd *cobra.Command, _ []string) error { return cmd.Help() },
	}
}

// Main runs the command line and returns the exit status. A failure is one
// line on stderr.
func Main(version string, args []string, stdin io.Reader, stdout, stderr io.Writer) int {
	root := newRoot(version, filepath.Base(args[0]))
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	err := execute(root, args[1:])
	if err == nil {
		return 0
	}
	if status := serve.Reported(0); errors.As(err, &status) {
		return int(status)
	}
	_, _ = fmt.Fprintln(stderr, "cairn:", printable.Line(oneLine(err.Error()))) // there is nowhere else to say it
	switch {
	case errors.As(err, new(usageError)):
		return exitUsage
	case errors.As(err, new(missError)):
		return exitMiss
	}
	return exitFailure
}

func execute(root *cobra.Command, args []string) error {
	program := root.Annotations[programName]
	if program == config.Memcached && !isCommand(root, args) {
		return runAsMemcached(root, args)
	}
	root.SetArgs(args)
	cmd, rest, err := root.Find(args)
	if err != nil {
		return usageError{err}
	}
	if err = checkValues(cmd, rest); err != nil {
		err = usageError{err}
	} else {
		cmd, err = root.ExecuteC()
	}
	if cmd == root && program != config.Memcachedb && errors.As(err, new(usageError)) {
		return explainMemcachedFlags(err, args)
	}
	return err
}

func newRoot(version, program string) *cobra.Command {
	root := &cobra.Command{
		Use:           "cairn",
		Version:       version,
		Annotations:   map[string]string{programName: program},
		SilenceErrors: true,
		SilenceUsage:  true,
		Args: func(cmd *cobra.Command, args []string) error {
			// memcachedb passes over stray words. Anywhere else one is more likely a mistyped command.
			if program == config.Memcachedb || strings.EqualFold(cmd.Flags().Lookup("compat").Value.String(), config.Memcachedb) {
				return nil
			}
			return argumentCount(0, 0)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if asked, _ := cmd.Flags().GetBool(config.LicenseFlag); asked {
				return printModules(cmd)
			}
			c, err := config.Load(cmd.Flags(), program)
			if err != nil {
				return usageError{err}
			}
			c.IgnoreOperands(args)
			return serve.Run(c, version, cmd.ErrOrStderr())
		},
	}
	config.AddFlags(root.Flags())
	root.Flags().BoolP(config.VersionFlag, "V", false, "print the version and exit")
	root.Flags().BoolP(config.LicenseFlag, "i", false, "list the Go modules in this binary and exit")
	root.SetVersionTemplate("cairn {{.Version}}\n")
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		if strings.Contains(cmd.Use, "VALUE") && strings.Contains(err.Error(), "shorthand") {
			return usagef("%w; put -- before a value that begins with a dash", err)
		}
		if words := cmd.Flags().Args(); cmd.HasSubCommands() && len(words) > 0 {
			return argumentCount(0, 0)(cmd, words)
		}
		if invalid := new(pflag.InvalidValueError); errors.As(err, &invalid) && errors.As(err, new(*strconv.NumError)) {
			return usagef("--%s: %q is not a valid %s", invalid.GetFlag().Name, invalid.GetValue(), describe(invalid.GetFlag()))
		}
		return usagef("%w; see %s --help", err, cmd.CommandPath())
	})
	root.AddCommand(newGet(), newSet(), newDelete(), newIncr(), newDecr(), newStats(), newRangeCommand())
	root.AddCommand(newBackup(), newRestore(), newCheck(), newHistory(), newRepair(), newDump(), newImport(), newCluster(), newPing(), newManual())
	setHelp(root)
	return root
}

func describe(flag *pflag.Flag) string {
	if flag.Value.Type() == "bool" {
		return "switch, true or false"
	}
	return "whole number from 0 to 4294967295"
}

// oneLine joins a message's lines and blanks its ASCII control characters.
func oneLine(message string) string {
	lines := strings.FieldsFunc(message, func(r rune) bool { return r == '\n' })
	for i, line := range lines {
		lines[i] = strings.TrimSpace(line)
	}
	return strings.Map(func(r rune) rune {
		if r < ' ' || r == 0x7f {
			return ' '
		}
		return r
	}, strings.ReplaceAll(strings.Join(lines, "; "), ":; ", ": "))
}
