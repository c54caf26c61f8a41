package cli

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/serve"
)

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
		return usageError{err}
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

// explainMemcachedFlags adds to the error of a command line that looks meant for memcached.
func explainMemcachedFlags(err error, args []string) error {
	flags := config.MemcachedFlagsIn(args)
	if len(flags) == 0 {
		return err
	}
	return fmt.Errorf("%w; if you mean memcached's %s, run Cairn under the name memcached, through a symbolic link", err, strings.Join(flags, " "))
}
