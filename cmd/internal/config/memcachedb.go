package config

import "strings"

const compatFlag = "compat"

// berkeleySettings are the rest of memcachedb's command line. Those with no help
// are not listed one by one.
func berkeleySettings() []setting {
	all := []setting{
		{
			group: "Replacing memcachedb (its tuning flags are accepted, and have no effect)",
			name:  compatFlag, argument: "SERVER", standard: "memcached",
			help:  "\"memcachedb\" uses that server's defaults and behaviour",
			parse: into(func(c *Config) *bool { return &c.Server.Memcachedb }, choiceParser("memcached", "memcachedb")),
		},
		{
			name: "db-file", short: "f", argument: "NAME", standard: "data.db",
			help:  "file name of the memcachedb database to import",
			parse: into(func(c *Config) *string { return &c.DBFile }, parsePath),
		},
	}
	for spec := range strings.FieldsSeq(`b=bdb-item-buffer: A=bdb-page-size: B=bdb-type: L=bdb-log-buffer: C=bdb-checkpoint:
		T=bdb-trickle: e=bdb-trickle-percent: D=bdb-deadlock: E=bdb-remove-logs X=bdb-heap`) {
		short, name, _ := strings.Cut(strings.TrimSuffix(spec, ":"), "=")
		s := setting{name: name, short: short, kind: kindSwitch}
		if strings.HasSuffix(spec, ":") {
			s.kind = kindValue
		}
		s.parse = func(c *Config, _ string) error {
			c.ignored = append(c.ignored, "-"+short)
			return nil
		}
		all = append(all, s)
	}
	return all
}
