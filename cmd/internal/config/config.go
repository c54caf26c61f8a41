// Package config turns flags, CAIRN_* variables and a config file into a
// server's Config.
//
// Every setting is one row of the table in settings.go. All three sources are
// reduced to text, viper picks the one that wins, and the row parses it. So a
// value means the same wherever it is written, and an error can say where that was.
package config

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

const (
	envPrefix  = "CAIRN_"
	configFlag = "config"

	// Each of several logs and memtables may hold an item beyond its size.
	itemsPerCap = 32
)

// The variables of the commands that are clients.
const (
	ServerVariable = envPrefix + "SERVER"
	AuthVariable   = envPrefix + "AUTH"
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

	Access Access
	Group  Group

	DataDir string
	Store   store.Options
	Server  protocol.Config
	Threads int

	ScrubEvery time.Duration

	Daemon, CoreDumps bool
	PIDFile, User     string

	DBFile  string   // of a memcachedb
	ignored []string // its tuning flags

	Verbosity int
	JSONLogs  bool
	Metrics   string // HOST:PORT, or empty
	Pprof     bool

	// Warnings are about things that were ignored.
	Warnings []string
}

// Access names the files that decide who gets in.
type Access struct {
	Cert, Key, ClientCA, Passwords string
}

// Authenticates reports whether clients must prove who they are.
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
	src, err := newSources(flags)
	if err != nil {
		return Config{}, err
	}
	if program == "memcachedb" && !src.given(compatFlag) {
		src.viper.Set(compatFlag, program)
	}
	memcachedb := strings.EqualFold(strings.TrimSpace(src.viper.GetString(compatFlag)), "memcachedb")
	var c Config
	for _, s := range settings() {
		text := strings.TrimSpace(src.viper.GetString(s.name))
		if memcachedb && s.memcachedb != "" && !src.given(s.name) {
			text = s.memcachedb
		}
		if text == "" && !src.given(s.name) {
			continue
		}
		if err := s.parse(&c, text); err != nil {
			return Config{}, fmt.Errorf("%s: %q %w", src.origin(s), text, err)
		}
	}
	if src.given(cacheFlag) && (src.given("max-disk") || src.given("when-full")) {
		return Config{}, errors.New("--cache is short for --max-disk and --when-full, so give either it or them, in flags, variables and the config file together")
	}
	// As with memcached, a Unix socket stands in for the network, unless the
	// network is asked for too.
	if c.Socket != "" && !src.given("port") && !src.given("listen") {
		c.Port = PortOff
	}
	if c.Socket != "" && memcachedb {
		c.Listen, c.Port, c.UDPPort = nil, PortOff, PortOff // whatever else is given
	}
	if c.Group.Site != "" && !src.given("max-item-size") {
		c.Server.MaxItemSize = min(c.Server.MaxItemSize, maxGroupItemSize)
	}
	c.Warnings = unknownVariables()
	if len(c.ignored) > 0 {
		c.Warnings = append(c.Warnings, "Berkeley DB tuning flags have no effect: "+strings.Join(c.ignored, " "))
	}
	return c, c.check()
}

// check finds settings that are each valid but do not go together.
func (c *Config) check() error {
	ownPort := slices.ContainsFunc(c.Listen, func(a Address) bool { return a.Port != PortOff })
	switch least := itemsPerCap * int64(c.Server.MaxItemSize); {
	case c.Port == PortOff && c.UDPPort == PortOff && c.DraftPort == PortOff && c.Socket == "" && !ownPort:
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
	case c.Pprof && c.Metrics == "":
		return errors.New("--pprof needs --metrics-listen")
	}
	return c.checkGroup()
}

// sources knows each setting's text and where it came from.
type sources struct {
	viper *viper.Viper
	flags *pflag.FlagSet
	file  string
}

func newSources(flags *pflag.FlagSet) (sources, error) {
	v := viper.New()
	for _, s := range settings() {
		flag := flags.Lookup(s.name)
		if flag == nil || flag.Value.Type() != textType { // a command may have its own flag of that name
			flag = &pflag.Flag{Name: s.name, Value: &flagText{text: s.standard}}
		}
		if err := errors.Join(v.BindPFlag(s.name, flag), v.BindEnv(s.name, variable(s.name))); err != nil {
			return sources{}, err
		}
	}
	src := sources{viper: v, flags: flags, file: v.GetString(configFlag)}
	if src.file != "" {
		if err := mergeFile(v, src.file); err != nil {
			return sources{}, fmt.Errorf("config file %q: %w", src.file, err)
		}
	}
	return src, nil
}

func (src sources) given(name string) bool { return src.viper.IsSet(name) }

func (src sources) origin(s setting) string {
	switch {
	case src.flags.Changed(s.name) && s.short != "":
		return fmt.Sprintf("-%s (--%s)", s.short, s.name)
	case src.flags.Changed(s.name):
		return "--" + s.name
	case os.Getenv(variable(s.name)) != "":
		return variable(s.name)
	}
	return fmt.Sprintf("config file %q: %s", src.file, s.name)
}

func variable(name string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
}

// unknownVariables are not errors, because other software may set some:
// Kubernetes does for a service named cairn.
func unknownVariables() (warnings []string) {
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		known := slices.ContainsFunc(settings(), func(s setting) bool { return variable(s.name) == name })
		if strings.HasPrefix(name, envPrefix) && !known && name != ServerVariable && name != AuthVariable {
			warnings = append(warnings, fmt.Sprintf("ignoring the variable %q, which is not a setting", name))
		}
	}
	return warnings
}
