// Package cli is the command line: the root command, which serves, and the help and exit statuses
// of all. The other commands are in remote if they talk to a server, and in files if they work on files.
package cli

import (
	"errors"
	"fmt"
	"io"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/cli/files"
	"github.com/cairn-kv/cairn/cmd/internal/cli/remote"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/cmd/internal/serve"
)

const (
	exitFailure = 1
	exitUsage   = 2
	exitMiss    = 3 // the key has no item
)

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
	if status, ok := errors.AsType[serve.Reported](err); ok {
		return int(status)
	}
	_, _ = fmt.Fprintln(stderr, "cairn:", printable.Line(oneLine(err.Error()))) // there is nowhere else to say it
	switch {
	case errors.As(err, new(command.UsageError)):
		return exitUsage
	case errors.As(err, new(remote.MissError)):
		return exitMiss
	}
	return exitFailure
}

func execute(root *cobra.Command, args []string) error {
	program := root.Annotations[command.ProgramName]
	if program == config.Memcached && !isCommand(root, args) {
		return runAsMemcached(root, args)
	}
	root.SetArgs(args)
	cmd, rest, err := root.Find(args)
	if err != nil {
		return command.Usage(err)
	}
	err = checkValues(cmd, rest)
	if err != nil {
		err = command.Usage(err)
	} else {
		cmd, err = root.ExecuteC()
	}
	if cmd != root || program == config.Memcachedb || !errors.As(err, new(command.UsageError)) {
		return err
	}
	if flags := config.MemcachedFlagsIn(args); len(flags) > 0 {
		return fmt.Errorf("%w; if you mean memcached's %s, run Cairn under the name memcached, through a symbolic link", err, strings.Join(flags, " "))
	}
	return err
}

// checkValues finds a flag that would take the next one as its value, as pflag lets it.
// A command's values may be keys, which may begin with a dash, so there only a whole
// word that names one of its flags counts.
func checkValues(cmd *cobra.Command, args []string) error {
	if !cmd.HasParent() {
		return config.CheckArguments(args)
	}
	named := func(word string) *pflag.Flag {
		if name, ok := strings.CutPrefix(word, "--"); ok {
			return cmd.Flags().Lookup(name)
		}
		if len(word) == 2 && word[0] == '-' {
			return cmd.Flags().ShorthandLookup(word[1:])
		}
		return nil
	}
	for i := 0; i+1 < len(args) && args[i] != "--"; i++ {
		flag := named(args[i])
		if flag == nil || flag.NoOptDefVal != "" {
			continue
		}
		i++
		if next, _, _ := strings.Cut(args[i], "="); named(next) != nil {
			return config.MissingValue{Flag: args[i-1], Name: flag.Name, Next: args[i]}
		}
	}
	return nil
}

func newRoot(version, program string) *cobra.Command {
	root := &cobra.Command{
		Use:           "cairn",
		Version:       version,
		Annotations:   map[string]string{command.ProgramName: program},
		SilenceErrors: true,
		SilenceUsage:  true,
		Args: func(cmd *cobra.Command, args []string) error {
			// memcachedb passes over stray words. Anywhere else one is more likely a mistyped command.
			if program == config.Memcachedb || strings.EqualFold(cmd.Flags().Lookup("compat").Value.String(), config.Memcachedb) {
				return nil
			}
			return command.ArgumentCount(0, 0)(cmd, args)
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			if asked, _ := cmd.Flags().GetBool(config.LicenseFlag); asked {
				return printModules(cmd)
			}
			c, err := config.Load(cmd.Flags(), program)
			if err != nil {
				return command.Usage(err)
			}
			c.IgnoreOperands(args)
			return serve.Run(c, version, cmd.ErrOrStderr())
		},
	}
	config.AddFlags(root.Flags())
	root.Flags().BoolP(config.VersionFlag, "V", false, "print the version and exit")
	root.Flags().BoolP(config.LicenseFlag, "i", false, "list the Go modules in this binary and exit")
	root.SetVersionTemplate("cairn {{.Version}}\n")
	root.SetFlagErrorFunc(explainFlagError)
	root.AddCommand(slices.Concat(remote.Commands(), files.Commands())...)
	root.AddCommand(newManual())
	setHelp(root)
	return root
}

func explainFlagError(cmd *cobra.Command, err error) error {
	if strings.Contains(cmd.Use, "VALUE") && strings.Contains(err.Error(), "shorthand") {
		return command.Usagef("%w; put -- before a value that begins with a dash", err)
	}
	if words := cmd.Flags().Args(); cmd.HasSubCommands() && len(words) > 0 {
		return command.ArgumentCount(0, 0)(cmd, words)
	}
	invalid, ok := errors.AsType[*pflag.InvalidValueError](err)
	if !ok || !errors.As(err, new(*strconv.NumError)) {
		return command.Usagef("%w; see %s --help", err, cmd.CommandPath())
	}
	kind := "whole number from 0 to 4294967295"
	if invalid.GetFlag().Value.Type() == "bool" {
		kind = "switch, true or false"
	}
	return command.Usagef("--%s: %q is not a valid %s", invalid.GetFlag().Name, invalid.GetValue(), kind)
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

// isCommand reports whether a command line names one of Cairn's commands.
func isCommand(root *cobra.Command, args []string) bool {
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd(args...)
	cmd, _, _ := root.Find(args) // with an error it is the root
	// After memcached's -C, say, a flag's value could be taken for a command.
	return cmd != root && (cmd.Name() == args[0] || config.CheckArguments(args) == nil)
}

func runAsMemcached(root *cobra.Command, args []string) error {
	c, question, err := config.LoadMemcached(args)
	switch {
	case err != nil:
		return command.Usage(err)
	case question == config.VersionFlag:
		root.Printf(memcachedVersion, root.Version)
	case question == config.HelpFlag:
		root.Printf(memcachedVersion+memcachedHelp, root.Version)
	case question == config.LicenseFlag:
		return printModules(root)
	default:
		return serve.Run(c, root.Version, root.ErrOrStderr())
	}
	return nil
}
