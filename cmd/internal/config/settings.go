package config

import (
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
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
	parse       func(c *Config, text string) error
}

// into adapts a parser to the field that it fills.
func into[T any](field func(*Config) *T, parse func(string) (T, error)) func(*Config, string) error {
	return func(c *Config, text string) (err error) {
		*field(c), err = parse(text)
		return err
	}
}

func settings() []setting {
	return slices.Concat(serverSettings(), accessSettings(), groupSettings(), processSettings(), berkeleySettings(), generalSettings())
}

func serverSettings() []setting {
	return []setting{
		{
			group: "Network",
			name:  "port", short: "p", argument: "PORT", standard: "11211", memcachedb: "21201",
			help:  "TCP port; 0 is off, -1 any free port",
			parse: into(func(c *Config) *int { return &c.Port }, parsePort),
		},
		{
			name: "udp-port", short: "U", argument: "PORT", standard: "0",
			help:  "UDP port; 0 is off, -1 any free port",
			parse: into(func(c *Config) *int { return &c.UDPPort }, parsePort),
		},
		{
			name: "draft-port", argument: "PORT", standard: "0",
			help:  "TCP and UDP port for the binary draft of 2007",
			parse: into(func(c *Config) *int { return &c.DraftPort }, parsePort),
		},
		{
			name: "listen", short: "l", kind: kindList, argument: "HOSTS", standard: "127.0.0.1", memcachedb: AllInterfaces,
			help:  "addresses or names, separated by commas",
			parse: into(func(c *Config) *[]Address { return &c.Listen }, parseAddresses),
		},
		{
			name: "unix-socket", short: "s", argument: "PATH",
			help:  "Unix socket; turns TCP off unless -p or -l is given",
			parse: into(func(c *Config) *string { return &c.Socket }, parseOptional),
		},
		{
			name: "unix-mask", short: "a", argument: "MODE", standard: "0700",
			help: "the socket's permissions, in octal",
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
			help:  "keep the write-ahead logs here, such as on a faster disk",
			parse: into(func(c *Config) *string { return &c.Store.LogDir }, parseOptional),
		},
		{
			name: "memory-limit", short: "m", argument: "MB", standard: strconv.Itoa(store.DefaultMemory >> 20),
			help:  "memory for all caches, in MiB or as 2g",
			parse: into(func(c *Config) *int64 { return &c.Store.Memory }, sizeParser[int64](1<<20, store.MinMemory, store.MaxMemory)),
		},
		{
			name: "no-sync", short: "N", kind: kindSwitch,
			help:  "reply before the fsync; a crash may lose the last 100 ms",
			parse: into(func(c *Config) *bool { return &c.Store.NoSync }, parseSwitch),
		},
		{
			name: "max-disk", argument: "SIZE", standard: "0",
			help:  "bound on the data directory, such as 10g; 0 is none",
			parse: into(func(c *Config) *int64 { return &c.Store.MaxDisk }, parseDiskCap),
		},
		{
			name: "when-full", argument: "ACTION", standard: "refuse",
			help:  "at that bound: refuse writes, or evict old items",
			parse: into(func(c *Config) *bool { return &c.Store.Evict }, choiceParser("refuse", "evict")),
		},
		{
			group: "Limits",
			name:  "max-item-size", short: "I", argument: "SIZE", standard: formatSize(protocol.DefaultMaxItemSize), memcachedb: "128m",
			help:  "largest value, from 1k to 1g",
			parse: into(func(c *Config) *int { return &c.Server.MaxItemSize }, sizeParser[int](1, 1<<10, store.MaxValueSize)),
		},
		{
			name: "conn-limit", short: "c", argument: "N", standard: strconv.Itoa(protocol.DefaultMaxConns),
			help:  "most connections open at once",
			parse: into(func(c *Config) *int { return &c.Server.MaxConns }, numberParser[int](1, 1<<24)),
		},
		{
			name: "idle-timeout", argument: "TIME", standard: "0",
			help:  "close a connection with no request for this long; 0 is never",
			parse: into(func(c *Config) *time.Duration { return &c.Server.IdleTimeout }, durationParser(0)),
		},
		{
			name: "stall-timeout", argument: "TIME", standard: "60s",
			help:  "close one that stops sending a request or reading replies",
			parse: into(func(c *Config) *time.Duration { return &c.Server.StallTimeout }, durationParser(10*time.Millisecond)),
		},
		{
			name: "threads", short: "t", argument: "N", standard: "0",
			help:  "threads that run at once; 0 is one per core",
			parse: into(func(c *Config) *int { return &c.Threads }, numberParser[int](0, 1024)),
		},
		{
			name: "range-limit", argument: "N", standard: "0",
			help:  "most items a range command may ask for; 0 is any",
			parse: into(func(c *Config) *uint64 { return &c.Server.RangeLimit }, numberParser[uint64](0, math.MaxInt64)),
		},
		{
			name: "disable-flush-all", short: "F", kind: kindSwitch,
			help:  "refuse flush_all",
			parse: into(func(c *Config) *bool { return &c.Server.DisableFlush }, parseSwitch),
		},
		{
			group: "Logs and metrics",
			name:  "verbose", short: "v", kind: kindCount,
			help:  "log connections too; -vv also every request",
			parse: into(func(c *Config) *int { return &c.Verbosity }, parseVerbosity),
		},
		{
			name: "log-format", argument: "FORMAT", standard: "text",
			help:  "text or json, on standard error",
			parse: into(func(c *Config) *bool { return &c.JSONLogs }, choiceParser("text", "json")),
		},
		{
			name: "metrics-listen", argument: "ADDR",
			help:  "HOST:PORT for /metrics, /healthz and /readyz",
			parse: into(func(c *Config) *string { return &c.Metrics }, parseHostPort),
		},
		{
			name: "pprof", kind: kindSwitch,
			help:  "serve /debug/pprof there too",
			parse: into(func(c *Config) *bool { return &c.Pprof }, parseSwitch),
		},
	}
}

// An empty path is refused, since an unset shell variable would leave the server open.
func accessSettings() []setting {
	return []setting{
		{
			group: "Access (files are read again on SIGHUP)",
			name:  "auth-file", short: "Y", argument: "FILE",
			help:  "clients must log in with one of its user:password lines",
			parse: into(func(c *Config) *string { return &c.Access.Passwords }, parsePath),
		},
		{
			name: "tls-cert", argument: "FILE",
			help:  "serve TCP with TLS, using this certificate chain",
			parse: into(func(c *Config) *string { return &c.Access.Cert }, parsePath),
		},
		{
			name: "tls-key", argument: "FILE",
			help:  "its private key",
			parse: into(func(c *Config) *string { return &c.Access.Key }, parsePath),
		},
		{
			name: "tls-client-ca", argument: "FILE",
			help:  "clients need a certificate from one of these authorities",
			parse: into(func(c *Config) *string { return &c.Access.ClientCA }, parsePath),
		},
	}
}

func processSettings() []setting {
	return []setting{
		{
			group: "Process",
			name:  "daemon", short: "d", kind: kindSwitch,
			help:  "go into the background once serving",
			parse: into(func(c *Config) *bool { return &c.Daemon }, parseSwitch),
		},
		{
			name: "pidfile", short: "P", argument: "FILE",
			help:  "write the process ID here",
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
			help:  "read settings from a YAML, TOML or JSON file",
			parse: func(*Config, string) error { return nil }, // read before the others
		},
	}
}
