package config

import (
	"errors"
	"strings"
)

const compatFlag = "compat"

// berkeleySettings are the rest of memcachedb's command line. Those with no help
// are not listed one by one.
func berkeleySettings() []setting {
	all := []setting{
		{
			group: "Replacing memcachedb (its tuning flags are accepted, and have no effect)",
			name:  compatFlag, argument: "SERVER", standard: "memcached",
			help:  "memcachedb takes on its defaults and habits",
			parse: into(func(c *Config) *bool { return &c.Server.Memcachedb }, choiceParser("memcached", "memcachedb")),
		},
		{
			name: "db-file", short: "f", argument: "NAME", standard: "data.db",
			help:  "the name of memcachedb's database, to import",
			parse: into(func(c *Config) *string { return &c.DBFile }, parsePath),
		},
	}
	add := func(flags string, parse func(c *Config, flag string) error) {
		for spec := range strings.FieldsSeq(flags) {
			short, name, _ := strings.Cut(strings.TrimSuffix(spec, ":"), "=")
			s := setting{name: name, short: short, kind: kindSwitch}
			if strings.HasSuffix(spec, ":") {
				s.kind = kindValue
			}
			s.parse = func(c *Config, _ string) error { return parse(c, "-"+short) }
			all = append(all, s)
		}
	}
	add(`b=bdb-item-buffer: A=bdb-page-size: B=bdb-type: L=bdb-log-buffer: C=bdb-checkpoint: T=bdb-trickle:
		e=bdb-trickle-percent: D=bdb-deadlock: E=bdb-remove-logs X=bdb-heap`, func(c *Config, flag string) error {
		c.ignored = append(c.ignored, flag)
		return nil
	})
	add("R=site: O=join: M=master S=replica n=sites:", func(*Config, string) error {
		return errors.New("asks for replication, which this release does not have: remove -R, -O, -M, -S and -n to run a single server")
	})
	return all
}
