package config

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// Release 0.1.0 read its own flags under the name memcached too. Such a command line keeps
// its meaning where it cannot be memcached's, and elsewhere its store is neither hidden nor evicted.

// ownDataDir is the data directory of a server that is given none under Cairn's own name.
func ownDataDir() string {
	all := settings()
	return all[slices.IndexFunc(all, func(s setting) bool { return s.name == "data-dir" })].standard
}

// loadOwnLine reads args as Cairn's own, if they are valid so and were not written for memcached.
func loadOwnLine(args []string) (c Config, ok bool) {
	own, operands, err := scanOptions(args, ownSpecs())
	if err != nil || len(operands) > 0 || slices.ContainsFunc(own, func(o option) bool { return isEmptyRestriction(o.name, o.value) }) {
		return c, false
	}
	flags := pflag.NewFlagSet("", pflag.ContinueOnError)
	flags.SetOutput(io.Discard)
	if AddFlags(flags); flags.Parse(args) != nil {
		return c, false
	}
	// That release had neither --cache nor files of flags.
	src, err := newSources(flags, "", nil)
	if err != nil || src.given(cacheFlag) || src.server == Memcached || len(src.fromFile) > 0 {
		return c, false
	}
	theirs, _, err := scanOptions(args, memcachedSpecs())
	if err == nil && src.server == "" && !slices.ContainsFunc(theirs, func(o option) bool {
		return o.name == "data-dir" || o.name == configFlag || o.lacksNumber()
	}) {
		return c, false
	}
	c, err = read(flags, "", nil)
	c.Warnings = append(c.Warnings, "these are Cairn's flags and not memcached's, so they have the meanings and defaults of the name cairn; "+
		"to stand in for memcached, give the data directory with -o ext_path=DIR:SIZE")
	return c, err == nil
}

// checkEarlierStore refuses to pass over, or to evict from, a store that the same command line may have filled.
func (c *Config) checkEarlierStore(flags *pflag.FlagSet, args []option) error {
	src, err := newSources(flags, Memcached, args)
	if err != nil || src.given(cacheFlag) || len(src.fromFile) > 0 || src.fromArgs["data-dir"].spelled == "-o ext_path" {
		return err
	}
	if dir := ownDataDir(); !src.given("data-dir") && exists(filepath.Join(dir, "FORMAT")) {
		return fmt.Errorf("%q holds a store, which under the name memcached would not be served: to serve it, add -H %[1]s; "+
			"for a cache beside it, add -o ext_path=PATH:SIZE, or start in another directory", dir)
	}
	format, _ := os.ReadFile(filepath.Join(c.DataDir, "FORMAT")) // the store reports what cannot be read
	if strings.TrimSpace(string(format)) == "cairn format 1" {
		return fmt.Errorf("%q was written by release 0.1.0, and under the name memcached Cairn would now evict from it and listen on every interface by default: "+
			"to serve it as before, run Cairn under the name cairn; to make it a cache, give it with -o ext_path=DIR:SIZE", c.DataDir)
	}
	return nil
}
