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

// findDatabase returns the database of a home directory, and the name by which Berkeley
// DB finds it: the one named, or else any. If there are several, it returns the first
// with an error.
func (c dbConfig) findDatabase(name string) (path, foundAs string, err error) {
	for _, dir := range c.dataDirs {
		if path := within(dir, name); IsDatabase(path) {
			return path, name, nil
		}
	}
	var found []string
	for _, dir := range c.dataDirs {
		entries, listErr := os.ReadDir(dir)
		err = errors.Join(err, listErr)
		for _, e := range entries {
			// Replication keeps databases of its own under these names.
			path := filepath.Join(dir, e.Name())
			if !strings.HasPrefix(e.Name(), "__db") && !strings.HasPrefix(e.Name(), "log.") && !slices.Contains(found, path) && IsDatabase(path) {
				found = append(found, path)
			}
		}
	}
	home := c.dataDirs[len(c.dataDirs)-1]
	switch {
	case len(found) == 0:
		return "", "", errors.Join(fmt.Errorf("%q holds no memcachedb database", home), err)
	case len(found) > 1:
		return found[0], filepath.Base(found[0]), fmt.Errorf("%q holds several databases: name one, such as %q", home, found[0])
	}
	return found[0], filepath.Base(found[0]), nil
}

// HasDatabase reports whether a directory is the home of a memcachedb.
func HasDatabase(dir, dbFile string) bool {
	c, err := readDBConfig(dir)
	if err != nil {
		return true // FindHome says what is wrong
	}
	database, _, _ := c.findDatabase(dbFile) // of several, any will do
	return database != ""
}

// homeOf returns the directory above a database whose DB_CONFIG leads to it, or else its own.
func homeOf(database string) string {
	own := filepath.Dir(database)
	for dir := own; dir != filepath.Dir(dir); {
		dir = filepath.Dir(dir)
		if c, err := readDBConfig(dir); err == nil && slices.Contains(c.dataDirs, own) {
			return dir
		}
	}
	return own
}

// FindHome finds the files for source, a home directory or a database file.
// logDir is memcachedb's -G, if it had one.
func FindHome(source, dbFile, logDir string) (h Home, err error) {
	dir := source
	if IsDatabase(source) {
		dir, dbFile = homeOf(absolute(source)), absolute(source)
	}
	c, err := readDBConfig(dir)
	if err != nil {
		return h, err
	}
	if h.Database, _, err = c.findDatabase(dbFile); err != nil {
		return h, err
	}
	// The logs are wherever some are found.
	for _, place := range []string{c.logDir, logDir, ".", absolute(filepath.Dir(h.Database))} {
		if place == "" {
			continue
		}
		if h.Logs = logsIn(within(dir, place)); len(h.Logs) > 0 {
			return h, nil
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "__db.001")); err == nil || logDir != "" || c.logDir != "" {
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
