package transfer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

// These files in a data directory each hold an import's command.
const (
	ImportingFile = "IMPORTING" // it made the directory, and has not finished
	ImportedFile  = "IMPORTED"  // the latest that finished, and then its Baseline
)

func mark(dir, name, command string) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	path := filepath.Join(dir, name)
	if err := os.WriteFile(path, []byte(command+"\n"), 0o644); err != nil {
		return err
	}
	return errors.Join(syncPath(path), syncPath(dir), syncPath(filepath.Dir(filepath.Clean(dir))))
}

func syncPath(path string) error {
	f, err := os.Open(path)
	if errors.Is(err, os.ErrPermission) {
		return nil // what cannot be read was not made just now
	}
	if err != nil {
		return err
	}
	return errors.Join(f.Sync(), f.Close())
}

// CheckFinished fails for a directory that an import has left half-full.
func CheckFinished(dir string) error {
	content, err := os.ReadFile(filepath.Join(dir, ImportingFile))
	if err != nil {
		return nil
	}
	command := strings.TrimSuffix(strings.TrimSuffix(string(content), "\n"), migrationNote)
	return fmt.Errorf("an import into %q has not finished; run it again: %s", dir, command)
}

// markImported records a finished migration. Without a baseline, an earlier one stays.
func markImported(dir, command string, b Baseline) error {
	if b == (Baseline{}) {
		b = readBaseline(dir)
	}
	if b != (Baseline{}) {
		command += "\n" + b.encode(dir)
	}
	return mark(dir, ImportedFile, command)
}

// readBaseline returns the zero Baseline if the mark has none.
func readBaseline(dir string) Baseline {
	content, _ := os.ReadFile(filepath.Join(dir, ImportedFile)) // there may be no mark
	_, rest, _ := strings.Cut(string(content), "\n")
	return decodeBaseline(dir, rest)
}

// CheckImported keeps a server from coming up empty, half-full or out of date: beside a
// memcachedb database that has not been imported or has been written to since, or in
// an unfinished import.
func CheckImported(dir, dbFile, logDir string) (warning string, err error) {
	if err := CheckFinished(dir); err != nil {
		return "", err
	}
	dir = absolute(dir)
	c, err := readDBConfig(dir)
	if err != nil {
		return "", err
	}
	database, name, _ := c.findDatabase(dbFile) // of several, the first will do
	source := dir
	if _, err := os.Stat(dir); err != nil {
		source = database // -f is absolute, and -H is new
	}
	imported, err := os.Stat(filepath.Join(dir, ImportedFile))
	if err != nil && database != "" {
		return "", fmt.Errorf("%q holds a memcachedb database that has not been imported; stop memcachedb and run: %s", dir, Command(dir, name, logDir, source))
	} else if err != nil {
		return "", nil
	}

	b := readBaseline(dir)
	if written, err := b.writtenSince(); err != nil {
		return fmt.Sprintf("cannot tell whether memcachedb has written to %q since it was imported: %v", b.database, err), nil
	} else if written {
		if !sameFile(database, b.database) { // it was imported from elsewhere
			name, logDir, source = defaultDBFile, "", b.database
		}
		if logDir == "" && b.logDir() != filepath.Dir(b.database) && b.logDir() != source {
			logDir = b.logDir()
		}
		return "", errOutdated(dir, b.database, Command(dir, name, logDir, "--replace", source))
	}
	// Of a database with no baseline, only the files' times can tell.
	if database != "" && !sameFile(database, b.database) && (b == Baseline{} || name == dbFile) {
		h, _ := FindHome(dir, name, logDir) // it may have no logs
		for _, path := range append(h.Logs, database) {
			if info, err := os.Stat(path); err == nil && info.ModTime().After(imported.ModTime()) {
				return "", errOutdated(dir, database, Command(dir, name, logDir, "--replace", source))
			}
		}
	}
	return "", nil
}

func errOutdated(dir, database, reimport string) error {
	return fmt.Errorf("memcachedb has changed %q since it was imported, so Cairn's copy is out of date; "+
		"to serve Cairn's copy all the same, run `echo kept > %s`; to drop that copy and take memcachedb's items, stop memcachedb and run `%s`",
		database, quote(filepath.Join(dir, ImportedFile)), reimport)
}
