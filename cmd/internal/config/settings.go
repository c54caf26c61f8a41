package config

import (
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

const (
	cacheFlag  = "cache"
	compatFlag = "compat"
	configFlag = "config"
	daemonFlag = "daemon"

	defaultDataDir = "./cairn-data"

	maxConnections = 1 << 24
	maxThreads     = 1024
	maxVerbosity   = 9
)

type kind uint8

const (
	kindSingle kind = iota // its last use counts
	kindList               // may be repeated, or a list in the file
	kindCount              // each use adds one
)

// setting is one thing that a flag, a variable or a key of a config file can give.
type setting struct {
	flagSpec
	kind            kind
	heading         string // of the section of the help that it begins, if it begins one
	usage, argument string
	defaultText     string
	help            string // empty if the help does not list it
	parse           func(text string) error
}

// define returns a setting that is parsed into field. usage is as the help shows it, such as "-p, --port PORT".
func define[T any](usage, defaultText string, field *T, parse func(string) (T, error), help string) setting {
	s := setting{usage: usage, defaultText: defaultText, help: help}
	short, long, _ := strings.Cut(usage, "--")
	s.short = strings.Trim(short, "-, ")
	s.name, s.argument, s.takesValue = strings.Cut(long, " ")
	s.parse = func(text string) (err error) {
		*field, err = parse(text)
		return err
	}
	return s
}

func (s setting) as(k kind) setting {
	s.kind = k
	return s
}

func section(heading string, settings ...setting) []setting {
	settings[0].heading = heading
	return settings
}

// standInDefault returns a setting's default while Cairn stands in for a server, if it differs from Cairn's own.
func standInDefault(server, name string) string {
	return map[string]map[string]string{
		Memcached:  {"listen": AllInterfaces, "memory-limit": "64", "when-full": "evict", "conn-limit": "1024"},
		Memcachedb: {"listen": AllInterfaces, "port": "21201", "data-dir": "/data1/memcachedb", "max-item-size": "128m"},
	}[server][name]
}

// settings returns the table for those who only read it.
func settings() []setting { return new(Config).settings() }

// settings returns the table, with rows that parse into c.
func (c *Config) settings() []setting {
	return slices.Concat(
		section("Network",
			define("-p, --port PORT", "11211", &c.Port, parsePortOrOff,
				"TCP port; 0 turns TCP off, -1 picks a free port"),
			define("-U, --udp-port PORT", "0", &c.UDPPort, parsePortOrOff,
				"UDP port; 0 turns UDP off, -1 picks a free port"),
			define("--draft-port PORT", "0", &c.DraftPort, parsePortOrOff,
				"TCP and UDP port for the binary protocol's 2007 draft"),
			define("-l, --listen HOSTS", "127.0.0.1", &c.Listen, parseAddresses,
				"hosts to listen on, separated by commas").as(kindList),
			define("-s, --unix-socket PATH", "", &c.Socket, parseOptional,
				"listen on a Unix socket; turns TCP off unless -p or -l is given"),
			define("-a, --unix-mask MODE", "0700", &c.SocketMode, parseMode,
				"permissions of the Unix socket, in octal"),
		),
		section("Storage",
			define("-H, --data-dir DIR", defaultDataDir, &c.DataDir, parsePath,
				"data directory, created if missing"),
			define("-G, --log-dir DIR", "", &c.Store.LogDir, parseOptional,
				"write the log in DIR, for example on a faster disk; what is still needed then moves to the data directory"),
			define("-m, --memory-limit MB", strconv.Itoa(store.DefaultMemory>>20), &c.Store.Memory, sizeParser[int64](1<<20, store.MinMemory, store.MaxMemory),
				"memory for all caches, in MiB or with a unit, such as 2g"),
			define("-N, --no-sync", "", &c.Store.NoSync, parseSwitch,
				"reply before the fsync; a crash may lose the last 100 ms of writes"),
			define("--max-disk SIZE", "0", &c.Store.MaxDisk, parseDiskCap,
				"cap on the data directory's size, such as 10g; 0 is no cap"),
			define("--when-full ACTION", "refuse", &c.Store.Evict, choiceParser("refuse", "evict"),
				"at --max-disk, \"refuse\" writes or \"evict\" old items"),
			define("--cache SIZE", "", &c.Store.MaxDisk, parseCacheSize,
				"run as a durable cache of this size; short for --max-disk SIZE --when-full evict"),
			define("--scrub-every TIME", "24h", &c.ScrubEvery, durationParser(0),
				"read all the data this often, slowly, to find damage; 0 is never"),
		),
		section("Limits",
			define("-I, --max-item-size SIZE", formatSize(protocol.DefaultMaxItemSize), &c.Server.MaxItemSize, sizeParser[int](1, 1<<10, store.MaxValueSize),
				"largest value that may be stored, from 1k to 1g"),
			define("-c, --conn-limit N", strconv.Itoa(protocol.DefaultMaxConns), &c.Server.MaxConns, numberParser[int](1, maxConnections),
				"most connections that may be open at once"),
			define("--idle-timeout TIME", "0", &c.Server.IdleTimeout, durationParser(0),
				"close a connection that is idle this long; 0 is never"),
			define("--stall-timeout TIME", "60s", &c.Server.StallTimeout, durationParser(10*time.Millisecond),
				"close a connection stuck this long in a request or reply"),
			define("-t, --threads N", "0", &c.Threads, numberParser[int](0, maxThreads),
				"number of threads that run at once; 0 is one per core"),
			define("--range-limit N", "0", &c.Server.RangeLimit, numberParser[uint64](0, math.MaxInt64),
				"most items a range command may ask for; 0 is no limit"),
			define("--wildcard SUFFIX", "", &c.Server.Wildcard, parseWildcard,
				"let a key that ends with SUFFIX stand for all that begin with the rest"),
			define("-F, --disable-flush-all", "", &c.Server.DisableFlush, parseSwitch,
				"refuse the flush_all command"),
		),
		section("Logs and metrics",
			define("-v, --verbose", "", &c.Verbosity, parseVerbosity,
				"-v logs connections and storage events; -vv also logs every command").as(kindCount),
			define("--log-format FORMAT", "text", &c.JSONLogs, choiceParser("text", "json"),
				"format of the log on standard error: text or json"),
			define("--metrics-listen ADDR", "", &c.Metrics, parseHostPort,
				"serve /metrics, /healthz and /readyz over HTTP at this HOST:PORT"),
			define("--pprof", "", &c.Pprof, parseSwitch,
				"also serve /debug/pprof at the --metrics-listen address"),
		),
		// An empty path is refused, since an unset shell variable would leave the server open.
		section("Access (files are read again on SIGHUP)",
			define("-Y, --auth-file FILE", "", &c.Access.Passwords, parsePath,
				"require clients to log in with a user:password line from FILE"),
			define("--read-only-users NAME,...", "", &c.Access.ReadOnlyUsers, parseNames,
				"let these users of -Y read, and change nothing").as(kindList),
			define("--tls-cert FILE", "", &c.Access.Cert, parsePath,
				"serve TCP with TLS, using this certificate chain"),
			define("--tls-key FILE", "", &c.Access.Key, parsePath,
				"private key for --tls-cert"),
			define("--tls-client-ca FILE", "", &c.Access.ClientCA, parsePath,
				"require a client certificate from one of the authorities in FILE"),
		),
		// The settings that may hold a secret, if only by mistake, take any text, since an error would quote it.
		section("Archive",
			define("--archive DEST", "", &c.Archive.Dest, parsePath,
				"back up continuously to a directory, or to s3://BUCKET/PREFIX"),
			define("--archive-every TIME", "1s", &c.Archive.Every, durationParser(store.MinArchiveEvery),
				"send new writes to the archive this often"),
			define("--archive-keep TIME", "7d", &c.Archive.Keep, durationParser(store.MinArchiveKeep),
				"how far back the archive must reach"),
			define("--archive-backlog SIZE", "", &c.Archive.Backlog, sizeParser[int64](1, 1<<20, 1<<50),
				"most unsent log to keep; by default 1g, or a quarter of --max-disk if that is less"),
			define("--archive-recipient KEY,...", "", &c.Archive.recipients, parsePath,
				"encrypt the archive to these age public keys").as(kindList),
			define("--s3-endpoint URL", "", &c.Archive.s3.Endpoint, parseOptional,
				"address of the S3-compatible store; by default $AWS_ENDPOINT_URL, or Amazon's"),
			define("--s3-region NAME", "", &c.Archive.s3.Region, parseOptional,
				"its region; by default $AWS_REGION"),
			define("--s3-credentials FILE", "", &c.Archive.credentials, parseOptional,
				"read its keys from an AWS credentials file"),
			define("--s3-access-key ID", "", &c.Archive.s3.AccessKey, parseOptional,
				"its access key; by default $AWS_ACCESS_KEY_ID"),
			define("--s3-secret-key KEY", "", &c.Archive.s3.SecretKey, parseOptional,
				"its secret key, which is safer in a file; by default $AWS_SECRET_ACCESS_KEY"),
		),
		section("Replication (a group is a set of servers, called sites, that keep the same items)",
			define("-R, --site HOST:PORT", "", &c.Group.Site, ParseSite,
				"run as a site, which the other sites reach at this address"),
			define("-M, --master", "", &c.Group.Master, parseSwitch,
				"create a new group; ignored once the data directory is in a group"),
			define("-O, --join HOST:PORT", "", &c.Group.Join, ParseSite,
				"join the group of the site at this address; ignored once in a group"),
			define("-S, --replica", "", &c.Group.Replica, parseSwitch,
				"with -O, join as a replica, which has no vote and never leads"),
			define("-n, --sites N", "", &c.Group.sites, numberParser[int](0, 1<<16),
				"accepted because memcachedb has it; has no effect"),
			define("--site-listen ADDR", "", &c.Group.Listen, parseHostPort,
				"listen for other sites here instead of at -R, as needed behind NAT"),
			define("--site-secret FILE", "", &c.Group.Secret, parsePath,
				"authenticate sites and encrypt their traffic with the secret in FILE"),
			define("--site-cert FILE", "", &c.Group.Cert, parsePath,
				"authenticate sites by mutual TLS, using this certificate chain"),
			define("--site-key FILE", "", &c.Group.Key, parsePath,
				"private key for --site-cert"),
			define("--site-ca FILE", "", &c.Group.CA, parsePath,
				"authorities that the other sites' certificates must come from"),
			define("--site-log SIZE", "", &c.Group.LogSize, sizeParser[int64](1, 16<<10, 4<<30),
				"size of the log from which lagging sites catch up (default 64m, at most --max-disk/8)"),
			define("--reads MODE", "local", &c.Group.ConsistentReads, choiceParser("local", "consistent"),
				"local, or consistent: every read shows all acknowledged writes"),
			define("--election-timeout TIME", store.DefaultElectionTimeout.String(), &c.Group.ElectionTimeout, parseElectionTimeout,
				"replace a leader that is silent this long; raise it on a slow network"),
			define("--verify-every TIME", "24h", &c.Group.VerifyEvery, parseVerifyEvery,
				"while leading, compare the sites' items this often; 0 is never"),
		),
		section("Process",
			define("-d, --daemon", "", &c.Daemon, parseSwitch,
				"go into the background once the server is ready"),
			define("-P, --pidfile FILE", "", &c.PIDFile, parseOptional,
				"write the process ID to FILE"),
			define("-u, --user NAME", "", &c.User, parseOptional,
				"when started as root, become this user"),
			define("-r, --enable-coredumps", "", &c.CoreDumps, parseSwitch,
				"leave a core file after a crash"),
		),
		section("Replacing memcachedb (its tuning flags are accepted, and have no effect)",
			define("--compat SERVER", "memcached", &c.Server.Memcachedb, choiceParser("memcached", "memcachedb"),
				"\"memcachedb\" uses that server's defaults and behaviour"),
			define("-f, --db-file NAME", "data.db", &c.DBFile, parsePath,
				"file name of the memcachedb database to import"),
		),
		berkeleySettings(),
		// newSources reads the config file, before any setting is parsed.
		section("General",
			define("--config FILE", "", new(string), parseOptional,
				"read settings from a file: YAML, TOML, JSON, or one flag on each line"),
		),
	)
}
