package config

import (
	"errors"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

const (
	cacheFlag = "cache"

	maxConnections = 1 << 24
	maxThreads     = 1024
	maxVerbosity   = 9
)

type kind uint8

const (
	kindValue  kind = iota
	kindSwitch      // takes no argument
	kindList        // may be repeated, or a list in the file
	kindCount       // each use adds one
)

type setting struct {
	group       string // begins a group in the help
	name, short string
	kind        kind
	argument    string
	standard    string
	help        string
	memcachedb  string // the default under --compat memcachedb, if it differs
	memcached   string // the default under the name memcached, likewise
	parse       func(c *Config, text string) error
}

// standardFor returns the default when Cairn stands in for a server, if it differs.
func (s setting) standardFor(server string) string {
	return map[string]string{Memcached: s.memcached, Memcachedb: s.memcachedb}[server]
}

// into adapts a parser to the field that it fills.
func into[T any](field func(*Config) *T, parse func(string) (T, error)) func(*Config, string) error {
	return func(c *Config, text string) (err error) {
		*field(c), err = parse(text)
		return err
	}
}

func settings() []setting {
	return slices.Concat(serverSettings(), accessSettings(), archiveSettings(), groupSettings(), processSettings(), berkeleySettings(), generalSettings())
}

func serverSettings() []setting {
	return []setting{
		{
			group: "Network",
			name:  "port", short: "p", argument: "PORT", standard: "11211", memcachedb: "21201",
			help:  "TCP port; 0 turns TCP off, -1 picks a free port",
			parse: into(func(c *Config) *int { return &c.Port }, parsePortOrOff),
		},
		{
			name: "udp-port", short: "U", argument: "PORT", standard: "0",
			help:  "UDP port; 0 turns UDP off, -1 picks a free port",
			parse: into(func(c *Config) *int { return &c.UDPPort }, parsePortOrOff),
		},
		{
			name: "draft-port", argument: "PORT", standard: "0",
			help:  "TCP and UDP port for the binary protocol's 2007 draft",
			parse: into(func(c *Config) *int { return &c.DraftPort }, parsePortOrOff),
		},
		{
			name: "listen", short: "l", kind: kindList, argument: "HOSTS", standard: "127.0.0.1", memcachedb: AllInterfaces, memcached: AllInterfaces,
			help:  "hosts to listen on, separated by commas",
			parse: into(func(c *Config) *[]Address { return &c.Listen }, parseAddresses),
		},
		{
			name: "unix-socket", short: "s", argument: "PATH",
			help:  "listen on a Unix socket; turns TCP off unless -p or -l is given",
			parse: into(func(c *Config) *string { return &c.Socket }, parseOptional),
		},
		{
			name: "unix-mask", short: "a", argument: "MODE", standard: "0700",
			help: "permissions of the Unix socket, in octal",
			parse: func(c *Config, text string) (err error) {
				c.SocketMode, err = parseMode(text)
				return err
			},
		},
		{
			group: "Storage",
			name:  "data-dir", short: "H", argument: "DIR", standard: "./cairn-data", memcachedb: "/data1/memcachedb",
			help:  "data directory, created if missing",
			parse: into(func(c *Config) *string { return &c.DataDir }, parsePath),
		},
		{
			name: "log-dir", short: "G", argument: "DIR",
			help:  "write the log in DIR, for example on a faster disk; what is still needed then moves to the data directory",
			parse: into(func(c *Config) *string { return &c.Store.LogDir }, parseOptional),
		},
		{
			name: "memory-limit", short: "m", argument: "MB", standard: strconv.Itoa(store.DefaultMemory >> 20), memcached: "64",
			help:  "memory for all caches, in MiB or with a unit, such as 2g",
			parse: into(func(c *Config) *int64 { return &c.Store.Memory }, sizeParser[int64](1<<20, store.MinMemory, store.MaxMemory)),
		},
		{
			name: "no-sync", short: "N", kind: kindSwitch,
			help:  "reply before the fsync; a crash may lose the last 100 ms of writes",
			parse: into(func(c *Config) *bool { return &c.Store.NoSync }, parseSwitch),
		},
		{
			name: "max-disk", argument: "SIZE", standard: "0",
			help:  "cap on the data directory's size, such as 10g; 0 is no cap",
			parse: into(func(c *Config) *int64 { return &c.Store.MaxDisk }, parseDiskCap),
		},
		{
			name: "when-full", argument: "ACTION", standard: "refuse", memcached: "evict",
			help:  "at --max-disk, \"refuse\" writes or \"evict\" old items",
			parse: into(func(c *Config) *bool { return &c.Store.Evict }, choiceParser("refuse", "evict")),
		},
		{
			name: cacheFlag, argument: "SIZE",
			help: "run as a durable cache of this size; short for --max-disk SIZE --when-full evict",
			parse: func(c *Config, text string) (err error) {
				if c.Store.MaxDisk, err = parseDiskCap(text); err == nil && c.Store.MaxDisk == 0 {
					err = errors.New("is no size for a cache: give one such as 10g")
				}
				c.Store.Evict = true
				return err
			},
		},
		{
			name: "scrub-every", argument: "TIME", standard: "24h",
			help:  "read all the data this often, slowly, to find damage; 0 is never",
			parse: into(func(c *Config) *time.Duration { return &c.ScrubEvery }, durationParser(0)),
		},
		{
			group: "Limits",
			name:  "max-item-size", short: "I", argument: "SIZE", standard: formatSize(protocol.DefaultMaxItemSize), memcachedb: "128m",
			help:  "largest value that may be stored, from 1k to 1g",
			parse: into(func(c *Config) *int { return &c.Server.MaxItemSize }, sizeParser[int](1, 1<<10, store.MaxValueSize)),
		},
		{
			name: "conn-limit", short: "c", argument: "N", standard: strconv.Itoa(protocol.DefaultMaxConns), memcached: "1024",
			help:  "most connections that may be open at once",
			parse: into(func(c *Config) *int { return &c.Server.MaxConns }, numberParser[int](1, maxConnections)),
		},
		{
			name: "idle-timeout", argument: "TIME", standard: "0",
			help:  "close a connection that is idle this long; 0 is never",
			parse: into(func(c *Config) *time.Duration { return &c.Server.IdleTimeout }, durationParser(0)),
		},
		{
			name: "stall-timeout", argument: "TIME", standard: "60s",
			help:  "close a connection stuck this long in a request or reply",
			parse: into(func(c *Config) *time.Duration { return &c.Server.StallTimeout }, durationParser(10*time.Millisecond)),
		},
		{
			name: "threads", short: "t", argument: "N", standard: "0",
			help:  "number of threads that run at once; 0 is one per core",
			parse: into(func(c *Config) *int { return &c.Threads }, numberParser[int](0, maxThreads)),
		},
		{
			name: "range-limit", argument: "N", standard: "0",
			help:  "most items a range command may ask for; 0 is no limit",
			parse: into(func(c *Config) *uint64 { return &c.Server.RangeLimit }, numberParser[uint64](0, math.MaxInt64)),
		},
		{
			name: "wildcard", argument: "SUFFIX",
			help: "let a key that ends with SUFFIX stand for all that begin with the rest",
			parse: func(c *Config, text string) error {
				c.Server.Wildcard = text
				return protocol.CheckWildcard(text)
			},
		},
		{
			name: "disable-flush-all", short: "F", kind: kindSwitch,
			help:  "refuse the flush_all command",
			parse: into(func(c *Config) *bool { return &c.Server.DisableFlush }, parseSwitch),
		},
		{
			group: "Logs and metrics",
			name:  "verbose", short: "v", kind: kindCount,
			help:  "-v logs connections and storage events; -vv also logs every command",
			parse: into(func(c *Config) *int { return &c.Verbosity }, parseVerbosity),
		},
		{
			name: "log-format", argument: "FORMAT", standard: "text",
			help:  "format of the log on standard error: text or json",
			parse: into(func(c *Config) *bool { return &c.JSONLogs }, choiceParser("text", "json")),
		},
		{
			name: "metrics-listen", argument: "ADDR",
			help:  "serve /metrics, /healthz and /readyz over HTTP at this HOST:PORT",
			parse: into(func(c *Config) *string { return &c.Metrics }, parseHostPort),
		},
		{
			name: "pprof", kind: kindSwitch,
			help:  "also serve /debug/pprof at the --metrics-listen address",
			parse: into(func(c *Config) *bool { return &c.Pprof }, parseSwitch),
		},
	}
}

// parseNames refuses an empty name, which is most likely an unset variable.
func parseNames(text string) (string, error) {
	names := strings.Split(text, ",")
	for i, name := range names {
		if names[i] = strings.TrimSpace(name); names[i] == "" {
			return "", errors.New("is empty, or has a stray comma")
		}
	}
	return strings.Join(names, ","), nil
}

// An empty path is refused, since an unset shell variable would leave the server open.
func accessSettings() []setting {
	return []setting{
		{
			group: "Access (files are read again on SIGHUP)",
			name:  "auth-file", short: "Y", argument: "FILE",
			help:  "require clients to log in with a user:password line from FILE",
			parse: into(func(c *Config) *string { return &c.Access.Passwords }, parsePath),
		},
		{
			name: "read-only-users", argument: "NAME,...", kind: kindList,
			help:  "let these users of -Y read, and change nothing",
			parse: into(func(c *Config) *string { return &c.Access.ReadOnlyUsers }, parseNames),
		},
		{
			name: "tls-cert", argument: "FILE",
			help:  "serve TCP with TLS, using this certificate chain",
			parse: into(func(c *Config) *string { return &c.Access.Cert }, parsePath),
		},
		{
			name: "tls-key", argument: "FILE",
			help:  "private key for --tls-cert",
			parse: into(func(c *Config) *string { return &c.Access.Key }, parsePath),
		},
		{
			name: "tls-client-ca", argument: "FILE",
			help:  "require a client certificate from one of the authorities in FILE",
			parse: into(func(c *Config) *string { return &c.Access.ClientCA }, parsePath),
		},
	}
}

func processSettings() []setting {
	return []setting{
		{
			group: "Process",
			name:  daemonFlag, short: "d", kind: kindSwitch,
			help:  "go into the background once the server is ready",
			parse: into(func(c *Config) *bool { return &c.Daemon }, parseSwitch),
		},
		{
			name: "pidfile", short: "P", argument: "FILE",
			help:  "write the process ID to FILE",
			parse: into(func(c *Config) *string { return &c.PIDFile }, parseOptional),
		},
		{
			name: "user", short: "u", argument: "NAME",
			help:  "when started as root, become this user",
			parse: into(func(c *Config) *string { return &c.User }, parseOptional),
		},
		{
			name: "enable-coredumps", short: "r", kind: kindSwitch,
			help:  "leave a core file after a crash",
			parse: into(func(c *Config) *bool { return &c.CoreDumps }, parseSwitch),
		},
	}
}

func generalSettings() []setting {
	return []setting{
		{
			group: "General",
			name:  configFlag, argument: "FILE",
			help:  "read settings from a file: YAML, TOML, JSON, or one flag on each line",
			parse: func(*Config, string) error { return nil }, // read before the others
		},
	}
}
