package config

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
)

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
		c.Warnings = append(c.Warnings, "memcached's tuning flags have no effect: "+strings.Join(ignored, " "))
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
		if c.Access.Passwords = cmp.Or(c.Access.Passwords, os.Getenv(saslVariable)); c.Access.Passwords != "" {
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
	a.Cert, a.Key = cmp.Or(a.Cert, cert), cmp.Or(a.Key, options["ssl_key"].value, cert)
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
	switch mode, given := options["ssl_verify_mode"]; {
	case !given || mode.value == "0":
	case mode.value != "2" && mode.value != "3":
		return "ssl_verify_mode", fmt.Errorf("%q cannot be honoured: give 2 to require a client certificate, or 0 to ask for none", mode.value)
	default:
		if a.ClientCA = cmp.Or(a.ClientCA, options["ssl_ca_cert"].value); a.ClientCA == "" {
			return "ssl_verify_mode", errors.New("it needs -o ssl_ca_cert=FILE")
		}
	}
	return "", nil
}
