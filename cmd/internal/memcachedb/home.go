// Package memcachedb reads the Berkeley DB files that a memcachedb leaves, and records in a data
// directory which of them it was imported from, so that a server can refuse a copy that is out of date.
//
// memcachedb's files are only ever read: Berkeley DB's tools work on a copy.
package memcachedb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/cairn-kv/cairn/cmd/internal/lines"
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
		h.Logs = logsIn(within(dir, place))
		if len(h.Logs) > 0 {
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

// dbConfig is where a home's DB_CONFIG file puts Berkeley DB's files.
type dbConfig struct {
	dataDirs []string // in the order in which they are searched, with the home last
	logDir   string   // or "". It overrides memcachedb's -G
}

// readDBConfig follows Berkeley DB: a line is a name and a value, data directories add up,
// the last log directory counts, and paths start from the home. Releases before 5.3 take
// a name in any letter case.
func readDBConfig(home string) (c dbConfig, err error) {
	path := filepath.Join(home, "DB_CONFIG")
	info, err := os.Stat(path)
	if err != nil { // a fault in the home itself shows when it is listed
		return dbConfig{dataDirs: []string{home}}, nil
	}
	f, err := os.Open(path)
	if err != nil {
		return c, fmt.Errorf("cannot tell where memcachedb's files are: %w", err)
	}
	defer func() { _ = f.Close() }() // it was only read
	if info.Size() > 1<<20 {
		return c, fmt.Errorf("%s is larger than 1 MiB", path)
	}
	in, err := lines.NewReader(f)
	for err == nil {
		var line []byte
		line, err = in.Next()
		words := strings.FieldsFunc(string(line), func(r rune) bool { return r == ' ' || r == '\t' })
		if len(words) == 0 {
			continue
		}
		name := strings.ToLower(words[0])
		isData := name == "set_data_dir" || name == "add_data_dir" || name == "db_data_dir" || name == "set_create_dir"
		isLog := name == "set_lg_dir" || name == "db_log_dir"
		switch {
		case (isData || isLog) && len(words) != 2:
			err = fmt.Errorf("line %d: %s takes one directory, with no spaces and no comment after it", in.Number, name)
		case isData:
			c.dataDirs = append(c.dataDirs, within(home, words[1]))
		case isLog:
			c.logDir = words[1]
		}
	}
	if !errors.Is(err, io.EOF) {
		return c, fmt.Errorf("%s: %w", path, err)
	}
	c.dataDirs = append(c.dataDirs, home)
	return c, nil
}

// within takes a relative path from dir.
func within(dir, path string) string {
	if filepath.IsAbs(path) {
		return path
	}
	return filepath.Join(dir, path)
}

func sameFile(one, other string) bool {
	a, errA := os.Stat(one)
	b, errB := os.Stat(other)
	return errA == nil && errB == nil && os.SameFile(a, b)
}

func absolute(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}
