package transfer

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

// These files in a data directory each hold an import's command.
const (
	ImportingFile = "IMPORTING" // it made the directory, and has not finished
	ImportedFile  = "IMPORTED"  // the latest that finished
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

// CheckImported keeps a server from coming up empty or half-full: beside a
// memcachedb database that has not been imported, or in an unfinished import.
func CheckImported(dir, dbFile, logDir string) (warning string, err error) {
	if err := CheckFinished(dir); err != nil {
		return "", err
	}
	database, _ := findDatabase(dir, dbFile) // of several, the first will do
	if database == "" {
		return "", nil
	}
	imported, markErr := os.Stat(filepath.Join(dir, ImportedFile))
	if markErr == nil {
		if info, err := os.Stat(database); err == nil && info.ModTime().After(imported.ModTime()) {
			return fmt.Sprintf("the memcachedb database %q has changed since it was imported", database), nil
		}
		return "", nil
	}
	if filepath.Dir(database) == filepath.Clean(dir) && !filepath.IsAbs(dbFile) {
		dbFile = filepath.Base(database)
	}
	return "", fmt.Errorf("%q holds a memcachedb database that has not been imported; stop memcachedb and run: %s",
		dir, Command(dir, dbFile, logDir, absolute(dir)))
}

// Command returns an import's command line, as a shell would take it from anywhere.
func Command(dir, dbFile, logDir string, source ...string) string {
	program := "cairn"
	if self, err := os.Executable(); err == nil && !onPath(self) {
		program = self
	}
	words := []string{program, "import", "-H", absolute(dir)}
	if logDir != "" {
		words = append(words, "-G", logDir) // a relative one starts from the home directory
	}
	if dbFile != "data.db" {
		words = append(words, "-f", dbFile)
	}
	plain := regexp.MustCompile(`^[\w@%+=:,./-]+$`)
	words = append(words, source...)
	for i, word := range words {
		if !plain.MatchString(word) {
			words[i] = "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
		}
	}
	return strings.Join(words, " ")
}

// onPath reports whether "cairn" runs the given file.
func onPath(self string) bool {
	found, err := exec.LookPath("cairn")
	if err != nil {
		return false
	}
	a, errA := os.Stat(found)
	b, errB := os.Stat(self)
	return errA == nil && errB == nil && os.SameFile(a, b)
}

func absolute(path string) string {
	if abs, err := filepath.Abs(path); err == nil {
		return abs
	}
	return path
}
