package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// berkeleySettings are memcachedb's flags that tune Berkeley DB. They take any text, and the help does not list them.
func berkeleySettings() (all []setting) {
	for _, usage := range []string{
		"-b, --bdb-item-buffer N", "-A, --bdb-page-size N", "-B, --bdb-type TYPE", "-L, --bdb-log-buffer N", "-C, --bdb-checkpoint N",
		"-T, --bdb-trickle N", "-e, --bdb-trickle-percent N", "-D, --bdb-deadlock N", "-E, --bdb-remove-logs", "-X, --bdb-heap",
	} {
		all = append(all, define(usage, "", new(string), parseOptional, ""))
	}
	return all
}

// reportBerkeleyFlags warns that they have no effect. With -X and -B memcached
// restricts access, so those are refused where they may be meant as its flags.
func (c *Config) reportBerkeleyFlags(src *sources) error {
	for _, s := range berkeleySettings() {
		if src.given(s.name) {
			c.ignored = append(c.ignored, "-"+s.short)
		}
	}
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
		c.Warnf("Berkeley DB tuning flags have no effect: %s", strings.Join(c.ignored, " "))
	}
	return nil
}

// followMemcachedb gives the flags the meanings that they have for memcachedb, where
// Cairn would otherwise refuse them, or look in another place.
func (c *Config) followMemcachedb(src *sources) {
	if !c.listens() {
		c.Port = PortAny // what it makes of -p 0
	}
	if g := &c.Group; g.Site == "" && (g.Master || g.Replica || g.Join != "") {
		g.Master, g.Replica, g.Join = false, false, ""
		c.Warnf("-M, -S and -O have no effect without -R: this server is not replicated")
	}
	listen := src.flags.Lookup("listen")
	if listen == nil {
		return // only the server has that flag, and the rest is for the server
	}
	hosts, ok := listen.Value.(*flagText)
	if ok && src.program == Memcachedb && hosts.given && hosts.last != hosts.text && c.Socket == "" {
		inLast := 1 + strings.Count(hosts.last, ",")
		c.Listen = c.Listen[len(c.Listen)-inLast:]
		c.Warnf("only the last -l counts; to listen on several hosts, separate them with commas")
	}
	// Under -d memcachedb moves to the root directory, unless it may have a core file to leave.
	rooted := filepath.Join("/", c.DataDir)
	if c.Daemon && !c.CoreDumps && !exists(c.DataDir) && exists(filepath.Join(rooted, c.DBFile)) {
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
