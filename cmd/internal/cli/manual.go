package cli

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// newManual prints the man page. It is made from the commands and the settings,
// so that it cannot fall behind them.
func newManual() *cobra.Command {
	return &cobra.Command{Use: "man", Hidden: true, Args: argumentCount(0, 0), Run: func(cmd *cobra.Command, _ []string) {
		cmd.Printf(manualHead, cmd.Root().Version)
		for _, f := range config.Flags() {
			if f.Group != "" {
				cmd.Printf(".SS %s\n", roff(f.Group))
			}
			cmd.Printf(".TP\n.B %s\n%s\n", roff(f.Usage), roff(f.Help))
		}
		cmd.Println(".SH COMMANDS")
		describeCommands(cmd, cmd.Root())
		cmd.Print(manualTail)
	}}
}

func describeCommands(out, parent *cobra.Command) {
	for _, cmd := range parent.Commands() {
		if !cmd.IsAvailableCommand() || cmd.Name() == "completion" {
			continue
		}
		if cmd.HasSubCommands() {
			describeCommands(out, cmd)
			continue
		}
		text := cmd.Long
		if text == "" {
			text = cmd.Short + "."
		}
		out.Printf(".SS %s\n%s\n", roff(cmd.UseLine()), strings.ReplaceAll(roff(text), "\n\n", "\n.PP\n"))
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			argument, usage := pflag.UnquoteUsage(f)
			name := "--" + f.Name + " " + argument
			if f.Shorthand != "" {
				name = "-" + f.Shorthand + ", " + name
			}
			out.Printf(".TP\n.B %s\n%s\n", roff(name), roff(usage))
		})
	}
}

func roff(text string) string {
	return `\&` + strings.NewReplacer(`\`, `\e`, "-", `\-`, `"`, `\(dq`, "\n.", "\n\\&.", "\n'", "\n\\&'").Replace(text)
}

const manualHead = `.TH CAIRN 1 "" "cairn %s"
.SH NAME
cairn \- persistent, ordered key\-value server that speaks memcache
.SH SYNOPSIS
.B cairn
.RI [ flags ]
.br
.B cairn
.I command
.RI [ flags ]
.SH DESCRIPTION
With no command,
.B cairn
serves until SIGTERM or SIGINT.
Every write that it acknowledges is on disk.
Run under the name
.BR memcachedb ,
it uses that server's defaults and behaviour.
Run under the name
.BR memcached ,
it is a durable cache that takes memcached's flags, which
.B memcached \-\-help
then lists.
.SH OPTIONS
`

const manualTail = `.SH ENVIRONMENT
Each setting can also be an environment variable: \-\-data\-dir is CAIRN_DATA_DIR.
A flag overrides a variable, and a variable overrides the config file.
.SH EXIT STATUS
0 on success, 2 for a bad flag, variable or config file, and 1 for any other failure.
.SH SEE ALSO
The manual, in
.I share/doc/cairn
under the installation's prefix.
`
