package transfer

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// Home is the files of a memcachedb.
type Home struct {
	Database string
	Logs     []string
}

// IsDatabase reports whether a file is a Berkeley DB btree or hash, from either byte order.
func IsDatabase(path string) bool {
	if info, err := os.Stat(path); err != nil || !info.Mode().IsRegular() {
		return false
	}
	f, err := os.Open(path)
	if err != nil {
		return filepath.Ext(path) == ".db" // better a clear refusal than an empty start
	}
	defer func() { _ = f.Close() }() // it was only read
	magic := make([]byte, 4)
	if _, err := f.ReadAt(magic, 12); err != nil {
		return false
	}
	known := []uint32{0x053162, 0x061561}
	return slices.Contains(known, binary.LittleEndian.Uint32(magic)) || slices.Contains(known, binary.BigEndian.Uint32(magic))
}

// findDatabase returns the database in a home directory: the one named, or else
// any. If there are several, it returns the first with an error.
func findDatabase(dir, name string) (string, error) {
	if !filepath.IsAbs(name) {
		name = filepath.Join(dir, name)
	}
	if IsDatabase(name) {
		return name, nil
	}
	entries, err := os.ReadDir(dir)
	var found []string
	for _, e := range entries {
		// Replication keeps databases of its own under these names.
		if path := filepath.Join(dir, e.Name()); !strings.HasPrefix(e.Name(), "__db") && !strings.HasPrefix(e.Name(), "log.") && IsDatabase(path) {
			found = append(found, path)
		}
	}
	switch {
	case len(found) == 0:
		return "", errors.Join(fmt.Errorf("%q holds no memcachedb database", dir), err)
	case len(found) > 1:
		return found[0], fmt.Errorf("%q holds several databases: name one, such as %q", dir, found[0])
	}
	return found[0], nil
}

// FindHome finds the files for source, a home directory or a database file.
// logDir is memcachedb's -G, if it had one.
func FindHome(source, dbFile, logDir string) (h Home, err error) {
	dir := source
	if IsDatabase(source) {
		h.Database, dir = source, filepath.Dir(source)
	} else if h.Database, err = findDatabase(source, dbFile); err != nil {
		return h, err
	}
	// The logs are wherever some are found. Berkeley DB takes a relative log
	// directory from the home directory.
	places := []string{logDir}
	if settings, err := os.ReadFile(filepath.Join(dir, "DB_CONFIG")); err == nil {
		if match := regexp.MustCompile(`(?m)^\s*set_lg_dir\s+(.*\S)`).FindSubmatch(settings); match != nil {
			places = append(places, string(match[1]))
		}
	}
	for _, place := range append(places, ".") {
		if !filepath.IsAbs(place) {
			place = filepath.Join(dir, place)
		}
		if h.Logs = logsIn(place); len(h.Logs) > 0 {
			return h, nil
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "__db.001")); err == nil || logDir != "" {
		return h, fmt.Errorf("found no log.* files for %q, and they may hold the latest items: give their directory with -G", dir)
	}
	return h, nil
}

func logsIn(dir string) (logs []string) {
	entries, _ := os.ReadDir(dir) // the caller says that there are none
	isLog := regexp.MustCompile(`^log\.\d{10}$`)
	for _, e := range entries {
		if isLog.MatchString(e.Name()) {
			logs = append(logs, filepath.Join(dir, e.Name()))
		}
	}
	return logs
}

// fingerprint changes when any of the files does.
func (h Home) fingerprint() (state string) {
	for _, path := range append([]string{h.Database}, h.Logs...) {
		if info, err := os.Stat(path); err == nil {
			state += fmt.Sprintln(info.Size(), info.ModTime())
		}
	}
	return state
}
