package transfer

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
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
	told := logDir != ""
	if settings, err := os.ReadFile(filepath.Join(dir, "DB_CONFIG")); err == nil && !told {
		if match := regexp.MustCompile(`(?m)^\s*set_lg_dir\s+(.*\S)`).FindSubmatch(settings); match != nil {
			logDir = string(match[1])
		}
	}
	// Berkeley DB takes a relative log directory from the home directory.
	if inHome := filepath.Join(dir, logDir); !filepath.IsAbs(logDir) && (!told || isDir(inHome)) {
		logDir = inHome
	}
	entries, err := os.ReadDir(logDir)
	if err != nil {
		return h, err
	}
	isLog := regexp.MustCompile(`^log\.\d{10}$`)
	for _, e := range entries {
		if isLog.MatchString(e.Name()) {
			h.Logs = append(h.Logs, filepath.Join(logDir, e.Name()))
		}
	}
	if _, err := os.Stat(filepath.Join(dir, "__db.001")); err == nil && len(h.Logs) == 0 && !told {
		return h, fmt.Errorf("%q has no log.* files, which may hold the latest items: give their directory with -G", dir)
	}
	return h, nil
}

func isDir(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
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

// loggedPaths returns the paths ending in a name that a log mentions with a
// directory. A log names a file as a 4-byte length, the path and a NUL, and
// recovery writes to whatever that path leads to.
func loggedPaths(log io.Reader, name string) (paths []string, err error) {
	const maxPath = 4096
	needle := []byte("/" + name + "\x00")
	in := bufio.NewReaderSize(log, 1<<20)
	for {
		window, err := in.Peek(in.Size())
		for at := 0; ; {
			i := bytes.Index(window[at:], needle)
			if i < 0 {
				break
			}
			at += i + len(needle)
			for start := at - len(needle); start >= 4 && at-start < maxPath; start-- {
				if size, word := uint32(at-start), window[start-4:]; binary.LittleEndian.Uint32(word) == size || binary.BigEndian.Uint32(word) == size {
					paths = append(paths, string(window[start:at-1]))
				}
				if window[start-1] == 0 {
					break
				}
			}
		}
		if errors.Is(err, io.EOF) {
			return paths, nil
		}
		if err != nil {
			return nil, err
		}
		_, _ = in.Discard(len(window) - 2*maxPath) // they are buffered
	}
}
