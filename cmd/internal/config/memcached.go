package config

import (
	"cmp"
	"errors"
	"fmt"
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

// memcachedFlags lists memcached's flags as SHORT=LONG, with a colon if there is a value.
// The shared ones are settings of Cairn's, with the same names and meanings.
const (
	sharedFlags = `p=port: U=udp-port: s=unix-socket: a=unix-mask: l=listen: d=daemon r=enable-coredumps u=user: m=memory-limit:
		c=conn-limit: v=verbose P=pidfile: t=threads: I=max-item-size: F=disable-flush-all Y=auth-file:`
	memcachedFlags = `A=enable-shutdown M=disable-evictions k=lock-memory f=slab-growth-factor: n=slab-min-size: L=enable-largepages
		D=prefix-delimiter: R=max-reqs-per-event: C=disable-cas b=listen-backlog: B=protocol: S=enable-sasl X=disable-dumping
		W=disable-watch e=memory-file: o=extended: N=napi-ids: Z=enable-ssl`
)

func parseSpecs(list string) (specs []flagSpec) {
	for word := range strings.FieldsSeq(list) {
		word, takesValue := strings.CutSuffix(word, ":")
		short, name, _ := strings.Cut(word, "=")
		specs = append(specs, flagSpec{name: name, short: short, takesValue: takesValue, abbreviates: true})
	}
	return specs
}

// memcachedSpecs are memcached's flags, and after them Cairn's. Of those that
// memcached lacks, only -H and -G keep their letters.
func memcachedSpecs() []flagSpec {
	own := specsOf(slices.DeleteFunc(settings(), func(s setting) bool { return s.help == "" }))
	for i, s := range own {
		if s.short != "H" && s.short != "G" {
			own[i].short = ""
		}
	}
	return slices.Concat(parseSpecs(sharedFlags), parseSpecs(memcachedFlags), questionSpecs(), own)
}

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
	flags := pflag.NewFlagSet(Memcached, pflag.ContinueOnError)
	if c, err = read(flags, Memcached, options); err != nil {
		return c, "", err
	}
	c.IgnoreOperands(operands)
	return c, "", c.checkEarlierStore(flags, options)
}

// IgnoreOperands notes the words of a command line that belong to no flag, which
// memcached and memcachedb pass over.
func (c *Config) IgnoreOperands(words []string) {
	if len(words) > 0 {
		c.Warnings = append(c.Warnings, fmt.Sprintf("ignoring %q, which is neither a flag nor a flag's value", strings.Join(words, " ")))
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

// translate divides memcached's options into settings of Cairn's and the rest. Each
// part of an -o becomes an option of its own.
func (src *sources) translate(options []option) (own, foreign []option, err error) {
	set := func(o option, name, value string) {
		o.name, o.value, o.hasValue = name, value, true
		own = append(own, o)
	}
	hasPath := false
	for _, o := range splitExtended(options) {
		switch o.value = strings.TrimSpace(o.value); {
		case o.name == "disable-evictions":
			set(o, "when-full", "refuse")
		case o.name == "-o idle_timeout":
			set(o, "idle-timeout", o.value)
		case o.name == "-o ext_path" && hasPath:
			src.warnings = append(src.warnings, fmt.Sprintf("only the first ext_path is used, not %q", o.value))
		case o.name == "-o ext_path":
			var dir, size string
			dir, size, err = parseExtPath(o.value)
			set(o, "data-dir", dir)
			set(o, "max-disk", size)
			hasPath = true
		case o.name == "listen":
			var hosts string
			hosts, err = plainListeners(o.value)
			set(o, "listen", hosts)
		case slices.ContainsFunc(settings(), func(s setting) bool { return s.name == o.name }):
			own = append(own, o)
		default:
			foreign = append(foreign, o)
		}
		if err != nil && o.line > 0 {
			return nil, nil, fmt.Errorf("line %d: %s: %w", o.line, o.spelled, err)
		} else if err != nil {
			return nil, nil, fmt.Errorf("%s: %w", o.spelled, err)
		}
	}
	return own, foreign, nil
}

func splitExtended(options []option) (split []option) {
	for _, o := range options {
		if o.name != "extended" {
			split = append(split, o)
			continue
		}
		for part := range strings.SplitSeq(o.value, ",") {
			if name, value, _ := strings.Cut(strings.TrimSpace(part), "="); name != "" {
				split = append(split, option{flagSpec: flagSpec{name: "-o " + name}, spelled: "-o " + name, value: value, line: o.line})
			}
		}
	}
	return split
}

// parseExtPath reads PATH:SIZE. For memcached PATH is a file, which is left alone
// so that memcached can run again. The data directory goes beside it.
func parseExtPath(text string) (dir, size string, err error) {
	parts := strings.Split(text, ":") // a third says which items go there
	if len(parts) < 2 || len(parts) > 3 || parts[0] == "" || parts[1] == "" {
		return "", "", fmt.Errorf("%q is not PATH:SIZE, such as /mnt/ssd/extstore:10g", text)
	}
	info, err := os.Stat(parts[0])
	switch {
	case err == nil && info.IsDir():
		return parts[0], parts[1], nil
	case err == nil && !info.Mode().IsRegular():
		return "", "", fmt.Errorf("%q is a device, and Cairn needs a file system: give a path on one", parts[0])
	}
	return filepath.Clean(parts[0]) + ".cairn", parts[1], nil
}

// plainListeners drops the prefixes of memcached's -l that change nothing, and refuses the others.
func plainListeners(text string) (string, error) {
	harmless := regexp.MustCompile(`^(proto\[negotiating\]:)?(tag[\[_][^\]_]{1,8}[\]_]:)?`)
	hosts := strings.FieldsFunc(text, func(r rune) bool { return r == ',' || r == ';' })
	for i, host := range hosts {
		hosts[i] = harmless.ReplaceAllString(strings.TrimSpace(host), "")
		if prefix := regexp.MustCompile(`^((notls|btls|mtls):|proto\[\w*\])`).FindString(hosts[i]); prefix != "" {
			return "", fmt.Errorf("%q cannot be honoured, since all listeners have the same TLS and protocols: remove it", prefix)
		}
	}
	return strings.Join(hosts, ","), nil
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
