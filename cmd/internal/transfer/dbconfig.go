package transfer

import (
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
)

const maxConfigSize = 1 << 20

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
	if _, err := os.Stat(path); err != nil { // if the home is at fault, its user says so
		return dbConfig{dataDirs: []string{home}}, nil
	}
	f, err := os.Open(path)
	if err != nil {
		return c, fmt.Errorf("cannot tell where memcachedb's files are: %w", err)
	}
	defer func() { _ = f.Close() }() // it was only read
	if info, err := f.Stat(); err == nil && info.Size() > maxConfigSize {
		return c, fmt.Errorf("%s is larger than 1 MiB", path)
	}
	lines, err := newLineReader(f)
	for err == nil {
		var line []byte
		line, err = lines.next()
		words := strings.FieldsFunc(string(line), func(r rune) bool { return r == ' ' || r == '\t' })
		if len(words) == 0 {
			continue
		}
		name := strings.ToLower(words[0])
		isData := name == "set_data_dir" || name == "add_data_dir" || name == "db_data_dir" || name == "set_create_dir"
		switch isLog := name == "set_lg_dir" || name == "db_log_dir"; {
		case !isData && !isLog:
		case len(words) != 2:
			err = fmt.Errorf("line %d: %s takes one directory, with no spaces and no comment after it", lines.number, name)
		case isData:
			c.dataDirs = append(c.dataDirs, within(home, words[1]))
		default:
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
