package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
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
	specs := slices.Concat(parseSpecs(sharedFlags), parseSpecs(memcachedFlags), questionSpecs())
	for _, s := range settings() {
		if s.short != "H" && s.short != "G" {
			s.short = ""
		}
		if s.help != "" {
			specs = append(specs, s.flagSpec)
		}
	}
	return specs
}

// tuningFlags and tuningOptions (of -o) are those of memcached that restrict
// nothing, and so may have no effect.
const (
	tuningFlags = `enable-shutdown lock-memory slab-growth-factor slab-min-size enable-largepages prefix-delimiter
		max-reqs-per-event disable-cas listen-backlog memory-file napi-ids`
	tuningOptions = `maxconns_fast no_maxconns_fast hashpower no_hashexpand hash_algorithm tail_repair_time modern no_modern track_sizes
		slab_reassign no_slab_reassign slab_automove no_slab_automove slab_automove_ratio slab_automove_window slab_automove_freeratio
		slab_sizes slab_chunk_max no_chunked_items lru_crawler no_lru_crawler lru_crawler_sleep lru_crawler_tocrawl
		lru_maintainer no_lru_maintainer hot_lru_pct warm_lru_pct hot_max_factor warm_max_factor temporary_ttl
		watcher_logbuf_size worker_logbuf_size inline_ascii_resp no_inline_ascii_resp resp_obj_mem_limit read_buf_mem_limit
		no_drop_privileges relaxed_privileges ssl_wbuf_size ssl_session_cache ssl_kernel_tls
		ext_page_size ext_wbuf_size ext_threads ext_io_depth ext_item_size ext_item_age ext_low_ttl ext_recache_rate
		ext_compact_under ext_drop_under ext_max_sleep ext_max_frag ext_drop_unread`

	// tlsOptions count only with -Z.
	tlsOptions = "ssl_chain_cert ssl_key ssl_keyformat ssl_ca_cert ssl_verify_mode ssl_min_version ssl_ciphers"
)

// saslVariable names the file of passwords for memcached's -S.
const saslVariable = "MEMCACHED_SASL_PWDB"

// translate divides memcached's options into settings of Cairn's and the rest. Each
// part of an -o becomes an option of its own.
func (src *sources) translate(options []option) (own, foreign []option, err error) {
	hasPath := false
	for _, o := range splitExtended(options) {
		o.value = strings.TrimSpace(o.value)
		switch {
		case o.name == "disable-evictions":
			own = append(own, o.as("when-full", "refuse"))
		case o.name == "-o idle_timeout":
			own = append(own, o.as("idle-timeout", o.value))
		case o.name == "-o ext_path" && hasPath:
			src.warnings = append(src.warnings, fmt.Sprintf("only the first ext_path is used, not %q", o.value))
		case o.name == "-o ext_path":
			dir, size, err := parseExtPath(o.value)
			if err != nil {
				return nil, nil, fmt.Errorf("%s: %w", o.place(), err)
			}
			own = append(own, o.as("data-dir", dir), o.as("max-disk", size))
			hasPath = true
		case o.name == "listen":
			hosts, err := plainListeners(o.value)
			if err != nil {
				return nil, nil, fmt.Errorf("%s: %w", o.place(), err)
			}
			own = append(own, o.as("listen", hosts))
		case slices.ContainsFunc(settings(), func(s setting) bool { return s.name == o.name }):
			own = append(own, o)
		default:
			foreign = append(foreign, o)
		}
	}
	return own, foreign, nil
}

// as makes o give one of Cairn's settings.
func (o option) as(name, value string) option {
	o.name, o.value, o.hasValue = name, value, true
	return o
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

func (o option) isOneOf(flags, extended string) bool {
	if name, ok := strings.CutPrefix(o.name, "-o "); ok {
		return slices.Contains(strings.Fields(extended), name)
	}
	return slices.Contains(strings.Fields(flags), o.name)
}

// applyForeign honours each of memcached's own options, or finds it harmless, or refuses it.
func (c *Config) applyForeign(src *sources) error {
	var ignored []string
	secured := c.Access.Cert != "" || slices.ContainsFunc(src.foreign, func(o option) bool { return o.name == "enable-ssl" })
	tls := map[string]option{}
	for _, o := range src.foreign {
		switch {
		case o.name == "-o ssl_verify_mode" && o.value != "0" && !secured:
			return fmt.Errorf("%s: client certificates cannot be checked without TLS: add -Z, or remove this", src.place(o))
		case o.isOneOf(tuningFlags, tuningOptions), o.isOneOf("", tlsOptions) && !secured:
			if !slices.Contains(ignored, o.spelled) {
				ignored = append(ignored, o.spelled)
			}
		case o.isOneOf("enable-ssl", tlsOptions):
			tls[strings.TrimPrefix(o.name, "-o ")] = o
		default:
			if err := c.restrict(o); err != nil {
				return fmt.Errorf("%s: %w", src.place(o), err)
			}
		}
	}
	if len(ignored) > 0 {
		c.Warnf("memcached's tuning flags have no effect: %s", strings.Join(ignored, " "))
	}
	if secured {
		if name, err := c.Access.applyTLS(tls); err != nil {
			return fmt.Errorf("%s: %w", src.place(tls[name]), err)
		}
	}
	return nil
}

func (c *Config) restrict(o option) error {
	switch o.name {
	case "disable-watch": // Cairn has no watch command
		return nil
	case "protocol":
		if o.value == "auto" {
			return nil
		}
		return fmt.Errorf("%q cannot be honoured, since every port serves both the text and the binary protocol: remove the flag", o.value)
	case "enable-sasl":
		c.Access.Passwords = cmp.Or(c.Access.Passwords, os.Getenv(saslVariable))
		if c.Access.Passwords != "" {
			return nil
		}
		return errors.New("the system's SASL database cannot be used: add -Y FILE, with a user:password on each line")
	case "disable-dumping":
		return errors.New("this cannot be honoured, since any client that gets in can list the keys with rget: remove it, and decide who gets in with -Y")
	case "-o drop_privileges":
		return errors.New("this cannot be honoured: remove it, and restrict system calls from outside, as with systemd's SystemCallFilter")
	case "-o sock_cookie_id":
		return errors.New("this cannot be honoured, since the sockets are not marked: remove it, and filter by port or by user")
	case "-o proxy_config", "-o proxy_arg", "-o proxy_uring", "-o proxy_memprofile":
		return errors.New("this server is not a proxy: keep memcached for that")
	}
	return errors.New("memcached has no such option")
}

// applyTLS takes -Z and its options. With an error it returns the name of the one at fault.
func (a *Access) applyTLS(options map[string]option) (string, error) {
	cert := options["ssl_chain_cert"].value
	a.Cert = cmp.Or(a.Cert, cert)
	a.Key = cmp.Or(a.Key, options["ssl_key"].value, cert)
	if a.Cert == "" {
		return "enable-ssl", errors.New("it needs -o ssl_chain_cert=FILE")
	}
	if _, given := options["ssl_ciphers"]; given {
		return "ssl_ciphers", errors.New("this cannot be honoured, since the ciphers are not OpenSSL's: remove it, or replace it with ssl_min_version=3 for TLS 1.3")
	}
	if o, given := options["ssl_keyformat"]; given && o.value != "1" && !strings.EqualFold(o.value, "pem") {
		return "ssl_keyformat", errors.New("only PEM is read: convert the key, and remove this")
	}
	if o, given := options["ssl_min_version"]; given {
		if !slices.Contains([]string{"0", "1", "2", "3"}, o.value) {
			return "ssl_min_version", fmt.Errorf("%q is not 0, 1, 2 or 3, for TLS 1.0 to 1.3", o.value)
		}
		a.OnlyTLS13 = o.value == "3"
	}
	mode, given := options["ssl_verify_mode"]
	if !given || mode.value == "0" {
		return "", nil
	}
	if mode.value != "2" && mode.value != "3" {
		return "ssl_verify_mode", fmt.Errorf("%q cannot be honoured: give 2 to require a client certificate, or 0 to ask for none", mode.value)
	}
	a.ClientCA = cmp.Or(a.ClientCA, options["ssl_ca_cert"].value)
	if a.ClientCA == "" {
		return "ssl_verify_mode", errors.New("it needs -o ssl_ca_cert=FILE")
	}
	return "", nil
}
