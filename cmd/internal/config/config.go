// Package config turns flags, CAIRN_* variables and a config file into a
// server's Config.
//
// Every setting is one row of the table in settings.go. All three sources are
// reduced to text, viper picks the one that wins, and the row parses it. So a
// value means the same wherever it is written, and an error can say where that was.
//
// memcachedb's flags are Cairn's own. memcached gives some of the same letters other
// meanings, so memcachedoptions.go translates its command line into those settings.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"time"

	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

// itemsPerCap is the fewest of the largest items that a disk cap must have room for.
// Each of several logs and memtables may hold an item beyond its size.
const itemsPerCap = 32

// The servers that Cairn can stand in for, when it is run under their names.
const (
	Memcached  = "memcached"
	Memcachedb = "memcachedb"
)

// AllInterfaces is a host that stands for every address of the machine.
const AllInterfaces = "*"

// Ports with a special meaning.
const (
	PortOff = 0
	PortAny = -1
)

// Config is everything that a server needs to start.
type Config struct {
	Listen     []Address
	Port       int
	UDPPort    int
	DraftPort  int
	Socket     string
	SocketMode fs.FileMode

	Access  Access
	Group   Group
	Archive Archive

	DataDir string
	Store   store.Options
	Server  protocol.Config
	Threads int

	ScrubEvery time.Duration

	Daemon, CoreDumps bool
	PIDFile, User     string

	// Replaces is Memcached or Memcachedb if the server stands in for it, and otherwise empty.
	Replaces string
	// AssumedCap is set if the data directory was given, and Store.MaxDisk is only the default under the name memcached.
	AssumedCap bool

	DBFile  string   // of a memcachedb
	ignored []string // its tuning flags

	Verbosity int
	JSONLogs  bool
	Metrics   string // HOST:PORT, or empty
	Pprof     bool

	// Warnings are about things that were ignored.
	Warnings []string
}

// Access decides who gets in. Its strings name files.
type Access struct {
	Cert, Key, ClientCA, Passwords string

	OnlyTLS13 bool

	// ReadOnlyUsers is names from Passwords, with commas between them.
	ReadOnlyUsers string
}

// Authenticates reports whether clients must authenticate.
func (a Access) Authenticates() bool { return a.ClientCA != "" || a.Passwords != "" }

// Address is a host to listen on. Port is PortOff unless the host has its own.
type Address struct {
	Host string
	Port int
}

// Load reads the configuration. flags must have been given to AddFlags or
// AddStoreFlags, and parsed.
// program is the name that the binary was run under.
func Load(flags *pflag.FlagSet, program string) (Config, error) {
	if program == Memcached {
		program = "" // these are the flags of one of Cairn's commands, which memcached lacks
	}
	src, err := newSources(flags, program, nil)
	if err != nil {
		return Config{}, err
	}
	return src.config()
}

// Warnf adds a warning.
func (c *Config) Warnf(format string, args ...any) {
	c.Warnings = append(c.Warnings, fmt.Sprintf(format, args...))
}

// config parses every setting, and then applies the rules that involve several.
func (src *sources) config() (Config, error) {
	c := Config{Replaces: src.server}
	for _, s := range c.settings() {
		if err := src.parse(s); err != nil {
			return Config{}, err
		}
	}
	c.Warnings = append(unknownVariables(), src.warnings...)
	c.Store.Evict = c.Store.Evict || src.given(cacheFlag)
	if src.given(cacheFlag) && (src.given("max-disk") || src.given("when-full")) {
		return Config{}, errors.New("--cache is short for --max-disk and --when-full, so give either it or them, in flags, variables and the config file together")
	}
	// As with memcached, a Unix socket stands in for the network, unless the
	// network is asked for too.
	if c.Socket != "" && !src.given("port") && !src.given("listen") {
		c.Port = PortOff
	}
	if c.Group.Site != "" && !src.given("max-item-size") {
		c.Server.MaxItemSize = min(c.Server.MaxItemSize, maxGroupItemSize)
	}
	switch c.Replaces {
	case Memcached:
		if err := c.followMemcached(src); err != nil {
			return Config{}, err
		}
	case Memcachedb:
		c.followMemcachedb(src)
	}
	if err := c.reportBerkeleyFlags(src); err != nil {
		return Config{}, err
	}
	err := c.check()
	return c, err
}

func (c *Config) listens() bool {
	ownPort := slices.ContainsFunc(c.Listen, func(a Address) bool { return a.Port != PortOff })
	return c.Port != PortOff || c.UDPPort != PortOff || c.DraftPort != PortOff || c.Socket != "" || ownPort
}

// check finds settings that are each valid but do not go together.
func (c *Config) check() error {
	least := itemsPerCap * int64(c.Server.MaxItemSize)
	switch {
	case !c.listens():
		return errors.New("nothing to listen on: port 0 turns TCP off, so give --udp-port or --unix-socket, or --port -1 for any free port")
	case c.Store.Evict && c.Store.MaxDisk == 0:
		return errors.New("--when-full evict needs --max-disk")
	case c.Store.MaxDisk != 0 && c.Store.MaxDisk < least:
		return fmt.Errorf("--max-disk %s is too small for items of %s: give at least %s, or lower -I",
			formatSize(c.Store.MaxDisk), formatSize(int64(c.Server.MaxItemSize)), formatSize(least))
	case (c.Access.Cert == "") != (c.Access.Key == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case c.Access.ClientCA != "" && c.Access.Cert == "":
		return errors.New("--tls-client-ca needs --tls-cert and --tls-key")
	case c.Access.Authenticates() && (c.UDPPort != PortOff || c.DraftPort != PortOff):
		return errors.New("UDP and the draft port cannot authenticate, so -U and --draft-port cannot go with -Y or --tls-client-ca")
	case c.Access.ReadOnlyUsers != "" && c.Access.Passwords == "":
		return errors.New("--read-only-users names users of the password file, so it needs -Y")
	case c.Pprof && c.Metrics == "":
		return errors.New("--pprof needs --metrics-listen")
	}
	return c.checkGroup()
}
