package config

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/user"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/spf13/pflag"
)

const (
	// memcachedRoot holds a folder for each user, and in that a data directory for each port.
	memcachedRoot = "/var/cache/memcached"

	minMemcachedCap = 256 << 20
)

// LoadMemcached reads the configuration, with args as memcached's command line unless they are Cairn's own.
// If they ask a question instead, it returns HelpFlag, VersionFlag or LicenseFlag.
func LoadMemcached(args []string) (c Config, question string, err error) {
	if c, ok := loadOwnLine(args); ok {
		return c, "", nil
	}
	options, operands, err := scanOptions(args, memcachedSpecs())
	if err != nil {
		return c, "", fmt.Errorf("%w; see memcached --help", err)
	}
	for _, o := range options {
		if slices.Contains(questionSpecs(), o.flagSpec) {
			return c, o.name, nil
		}
	}
	src, err := newSources(new(pflag.FlagSet), Memcached, options)
	if err != nil {
		return c, "", err
	}
	if c, err = src.config(); err != nil {
		return c, "", err
	}
	c.IgnoreOperands(operands)
	return c, "", c.checkEarlierStore(src)
}

// IgnoreOperands notes the words of a command line that belong to no flag, which
// memcached and memcachedb pass over.
func (c *Config) IgnoreOperands(words []string) {
	if len(words) > 0 {
		c.Warnf("ignoring %q, which is neither a flag nor a flag's value", strings.Join(words, " "))
	}
}

// MemcachedFlagsIn returns the flags in args that Cairn would read otherwise than
// memcached does, if args as a whole could be meant for memcached.
func MemcachedFlagsIn(args []string) (flags []string) {
	options, operands, err := scanOptions(args, memcachedSpecs())
	if err != nil || len(operands) > 0 || slices.ContainsFunc(options, option.lacksNumber) {
		return nil
	}
	for _, o := range options {
		if slices.Contains(parseSpecs(memcachedFlags), o.flagSpec) && !slices.Contains(flags, o.spelled) {
			flags = append(flags, o.spelled)
		}
	}
	return flags
}

// lacksNumber reports whether memcached wants a number where o has something else.
func (o option) lacksNumber() bool {
	return strings.ContainsAny(o.short, "fnRbN") && !regexp.MustCompile(`^\s*[+-]?\d*\.?\d+[a-zA-Z]*\s*$`).MatchString(o.value)
}

// followMemcached applies the options that are no setting of Cairn's, and the defaults that depend on others.
func (c *Config) followMemcached(src *sources) error {
	if err := c.applyForeign(src); err != nil {
		return err
	}
	if c.UDPPort != PortOff && !src.given("port") {
		c.Port = c.UDPPort
	}
	if c.Port == PortOff {
		for i := range c.Listen {
			c.Listen[i].Port = PortOff
		}
	}
	if !src.given("max-disk") && !src.given(cacheFlag) {
		// Twice the memory holds all that memcached would, whatever the disk format adds.
		c.Store.MaxDisk = max(2*c.Store.Memory, itemsPerCap*int64(c.Server.MaxItemSize), minMemcachedCap)
		c.AssumedCap = src.given("data-dir")
	}
	if src.given("data-dir") {
		return nil
	}
	dir, err := c.memcachedFolder()
	c.DataDir = filepath.Join(dir, c.instanceName())
	return err
}

// memcachedFolder returns the folder for the data directories of the server's user.
func (c *Config) memcachedFolder() (string, error) {
	if os.Geteuid() == 0 {
		return filepath.Join(memcachedRoot, url.PathEscape(cmp.Or(c.User, "root"))), nil
	}
	if account, err := user.Current(); err == nil && exists(filepath.Join(memcachedRoot, account.Username)) {
		return filepath.Join(memcachedRoot, account.Username), nil
	}
	cache, err := os.UserCacheDir()
	if err != nil {
		return "", errors.New("there is no home directory to keep the data in: give --data-dir DIR, or -o ext_path=PATH:SIZE")
	}
	return filepath.Join(cache, Memcached), nil
}

// instanceName tells the servers of one machine apart, by where they listen.
func (c *Config) instanceName() string {
	if c.Socket != "" {
		path, err := filepath.Abs(c.Socket)
		if err != nil {
			path = c.Socket
		}
		return strings.ReplaceAll(strings.TrimPrefix(path, "/"), "/", "-")
	}
	if port := cmp.Or(c.Listen[0].Port, c.Port, c.UDPPort); port != PortAny {
		return strconv.Itoa(port)
	}
	return "any"
}

// loadOwnLine reads args as Cairn's own, if they are valid so and were not written for memcached.
// Release 0.1.0 read its own flags under the name memcached too, and such a command line keeps its meaning.
func loadOwnLine(args []string) (c Config, ok bool) {
	own, operands, err := scanOptions(args, ownSpecs())
	if err != nil || len(operands) > 0 || slices.ContainsFunc(own, func(o option) bool { return isEmptyRestriction(o.name, o.value) }) {
		return c, false
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	AddFlags(flags)
	if flags.Parse(args) != nil {
		return c, false
	}
	// That release had neither --cache nor files of flags.
	src, err := newSources(flags, "", nil)
	if err != nil || src.given(cacheFlag) || src.server == Memcached || len(src.fromFile) > 0 {
		return c, false
	}
	theirs, _, err := scanOptions(args, memcachedSpecs())
	onlyOurs := func(o option) bool { return o.name == "data-dir" || o.name == configFlag || o.lacksNumber() }
	if err == nil && src.server == "" && !slices.ContainsFunc(theirs, onlyOurs) {
		return c, false
	}
	c, err = src.config()
	c.Warnf("these are Cairn's flags and not memcached's, so they have the meanings and defaults of the name cairn; " +
		"to stand in for memcached, give the data directory with -o ext_path=DIR:SIZE")
	return c, err == nil
}

// checkEarlierStore refuses to pass over, or to evict from, a store that the same command line may have filled under release 0.1.0.
func (c *Config) checkEarlierStore(src *sources) error {
	if src.given(cacheFlag) || len(src.fromFile) > 0 || src.fromArgs["data-dir"].spelled == "-o ext_path" {
		return nil
	}
	if !src.given("data-dir") && exists(filepath.Join(defaultDataDir, "FORMAT")) {
		return fmt.Errorf("%q holds a store, which under the name memcached would not be served: to serve it, add -H %[1]s; "+
			"for a cache beside it, add -o ext_path=PATH:SIZE, or start in another directory", defaultDataDir)
	}
	format, _ := os.ReadFile(filepath.Join(c.DataDir, "FORMAT")) // the store reports what cannot be read
	if strings.TrimSpace(string(format)) == "cairn format 1" {
		return fmt.Errorf("%q was written by release 0.1.0, and under the name memcached Cairn would now evict from it and listen on every interface by default: "+
			"to serve it as before, run Cairn under the name cairn; to make it a cache, give it with -o ext_path=DIR:SIZE", c.DataDir)
	}
	return nil
}
