package cli

import (
	"cmp"
	"errors"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/config"
)

const helpHead = `Cairn is a persistent, ordered key-value server that speaks memcache.

Usage:
  cairn [flags]      serve until SIGTERM or SIGINT
  cairn COMMAND      see cairn COMMAND --help

Commands:
`

const helpTail = `  -V, --version               print the version and exit
  -i, --license               list the Go modules in this binary and exit
  -h, --help                  print this help and exit

Each setting can also be an environment variable (--data-dir is CAIRN_DATA_DIR) or
a key in the config file (data-dir). A flag overrides a variable, and a variable
overrides the file. Under the name memcached, as through a symbolic link, Cairn is a
durable cache that takes memcached's flags.

Examples:
  cairn                                  serve 127.0.0.1:11211 from ./cairn-data
  cairn -H /var/lib/cairn -m 1024        choose the directory and use 1 GiB of memory
  cairn -l 127.0.0.1,::1 -U 11211        serve TCP and UDP, on IPv4 and IPv6
  cairn -s /run/cairn.sock -a 0770       serve only a Unix socket, open to its Unix group
  CAIRN_PORT=11311 cairn --config cairn.yaml
  cairn range reset --prefix stats.      reset the counters under a prefix
  cairn -R 127.0.0.1:31201 -M            create a replicated group
`

func setHelp(root *cobra.Command) {
	standard := root.HelpFunc()
	root.SetHelpFunc(func(cmd *cobra.Command, args []string) {
		if cmd != root {
			standard(cmd, args)
			return
		}
		cmd.Print(helpHead)
		for _, sub := range root.Commands() {
			if sub.IsAvailableCommand() {
				cmd.Printf("  %-18s %s\n", sub.Name(), sub.Short)
			}
		}
		for _, f := range config.Flags() {
			if f.Group != "" {
				cmd.Printf("\n%s:\n", f.Group)
			}
			if strings.HasPrefix(f.Usage, "--") {
				f.Usage = "    " + f.Usage
			}
			cmd.Printf("  %-27s %s\n", f.Usage, f.Help)
		}
		cmd.Print(helpTail)
	})
}

func printModules(cmd *cobra.Command) error {
	info, ok := debug.ReadBuildInfo()
	if !ok {
		return errors.New("this binary does not list its modules")
	}
	cmd.Printf("cairn %s, built with %s and these modules, each under its own licence:\n", cmd.Version, info.GoVersion)
	for _, module := range info.Deps {
		cmd.Println(module.Path, module.Version)
	}
	return nil
}

// newManual prints the man page. It is made from the commands and the settings,
// so that it cannot fall behind them.
func newManual() *cobra.Command {
	return &cobra.Command{Use: "man", Hidden: true, Args: command.ArgumentCount(0, 0), Run: func(cmd *cobra.Command, _ []string) {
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
		text := cmp.Or(cmd.Long, cmd.Short+".")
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

// memcachedVersion begins as memcached's line does, which scripts read. The
// number is the one that the version command gives.
const memcachedVersion = "memcached 1.6.18 (cairn %s)\n"

const memcachedHelp = `Under the name memcached, Cairn is a durable cache that takes memcached's flags.

  -p, --port PORT             TCP port; 0 turns TCP off (default 11211)
  -U, --udp-port PORT         UDP port (default 0, off)
  -l, --listen HOSTS          hosts to listen on (default: every interface)
  -s, --unix-socket PATH      listen on a Unix socket, and not on the network
  -a, --unix-mask MODE        permissions of that socket, in octal (default 0700)
  -m, --memory-limit MB       memory for all caches (default 64)
  -M, --disable-evictions     refuse writes at the cap, and evict nothing
  -I, --max-item-size SIZE    largest value that may be stored (default 1m)
  -c, --conn-limit N          most connections that may be open at once (default 1024)
  -t, --threads N             number of threads that run at once (default: one per core)
  -F, --disable-flush-all     refuse the flush_all command
  -Y, --auth-file FILE        require clients to log in with a user:password line from FILE
  -S, --enable-sasl           the same, with the file from -Y or MEMCACHED_SASL_PWDB
  -Z, --enable-ssl            serve TCP with TLS
  -d, --daemon                go into the background once the server is ready
  -u, --user NAME             when started as root, become this user
  -P, --pidfile FILE          write the process ID to FILE
  -r, --enable-coredumps      leave a core file after a crash
  -v, --verbose               log connections; -vv also logs every command
  -o, --extended OPTIONS      these, separated by commas:
       ext_path=PATH:SIZE     keep up to SIZE of data, in the directory PATH.cairn
       idle_timeout=SECONDS   close a connection that is idle this long
       ssl_chain_cert=FILE, ssl_key=FILE, ssl_ca_cert=FILE, ssl_verify_mode=N, ssl_min_version=N

Without ext_path the data is in /var/cache/memcached/USER/PORT, or in ~/.cache/memcached/PORT
if the server is not started as root. Its cap is then twice -m, and at least 256m.

memcached's tuning flags are accepted, and have no effect. A flag that restricts access in
a way that Cairn cannot, such as -X, stops the start. The long flags in "cairn --help" work too.
A command line that is valid for cairn, and has -H or --config, means what it does there.
`
