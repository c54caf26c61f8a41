package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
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

// reportBerkeleyFlags warns that they have no effect. With -X and -B memcached
// restricts access, so those are refused where they may be meant as its flags.
func (c *Config) reportBerkeleyFlags(src *sources) error {
	dbType := src.text("bdb-type")
	// memcached would not take these, or not with a value.
	surelyBerkeley := c.Replaces == Memcachedb || dbType != "" && dbType != "auto" ||
		slices.ContainsFunc(c.ignored, func(flag string) bool { return strings.ContainsAny(flag, "ALCTE") })
	switch {
	case dbType == "ascii", dbType == "binary":
		return fmt.Errorf("-B: %q is not a type of database, btree or hash", dbType)
	case slices.Contains(c.ignored, "-X") && !surelyBerkeley:
		return errors.New("-X would not stop clients from listing keys: if it is meant as Berkeley DB's flag, add --compat memcachedb")
	case len(c.ignored) > 0:
		c.Warnings = append(c.Warnings, "Berkeley DB tuning flags have no effect: "+strings.Join(c.ignored, " "))
	}
	return nil
}

// followMemcachedb gives the flags the meanings that they have for memcachedb, where
// Cairn would otherwise refuse them, or look in another place.
func (c *Config) followMemcachedb(src *sources, program string) {
	if !c.listens() {
		c.Port = PortAny // what it makes of -p 0
	}
	if g := &c.Group; g.Site == "" && (g.Master || g.Replica || g.Join != "") {
		g.Master, g.Replica, g.Join = false, false, ""
		c.Warnings = append(c.Warnings, "-M, -S and -O have no effect without -R: this server is not replicated")
	}
	listen := src.flags.Lookup("listen")
	if listen == nil {
		return // only the server has that flag, and the rest is for the server
	}
	if given, ok := listen.Value.(*flagText); ok && program == Memcachedb && given.given && given.last != given.text && c.Socket == "" {
		c.Listen = c.Listen[len(c.Listen)-1-strings.Count(given.last, ","):]
		c.Warnings = append(c.Warnings, "only the last -l counts; to listen on several hosts, separate them with commas")
	}
	// Under -d memcachedb moves to the root directory, unless it may have a core file to leave.
	if rooted := filepath.Join("/", c.DataDir); c.Daemon && !c.CoreDumps && !exists(c.DataDir) && exists(filepath.Join(rooted, c.DBFile)) {
		c.DataDir = rooted
	}
	// Berkeley DB takes a relative -G from the home directory.
	if logs, err := filepath.Abs(filepath.Join(c.DataDir, c.Store.LogDir)); err == nil && c.Store.LogDir != "" && !filepath.IsAbs(c.Store.LogDir) {
		c.Store.LogDir = logs
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
