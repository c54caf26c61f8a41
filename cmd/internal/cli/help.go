package cli

import (
	"errors"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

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
