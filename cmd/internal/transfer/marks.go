package transfer

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"
)

// These files in a data directory each hold an import's command.
const (
	ImportingFile = "IMPORTING" // it made the directory, and has not finished
	ImportedFile  = "IMPORTED"  // the latest that finished, and then a Baseline for each database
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

// prepareMark notes the state of memcachedb's files before a migration, and returns the function that
// records it afterwards. Only a migration that leaves no earlier item renews a mark that is out of date.
func (i Import) prepareMark(dir string, replaces bool) func() error {
	path := filepath.Join(dir, ImportedFile)
	earlier, markErr := os.Stat(path)
	if !replaces && IsOutdated(dir, i.DBFile, i.LogDir) {
		return func() error { return nil }
	}
	baselines, b := readBaselines(dir), i.Baseline
	// A dump or a live server may stand in for the memcachedb whose home this is, or else for the one imported before.
	if b == (Baseline{}) && (replaces || len(baselines) == 0) {
		home, err := FindHome(dir, i.DBFile, i.LogDir)
		if err != nil && len(baselines) > 0 {
			home, err = FindHome(baselines[0].database, i.DBFile, baselines[0].logDir())
		}
		if err == nil {
			if found, err := home.Baseline(); err == nil { // without one, the files' times serve
				b = found
			}
		}
	}
	baselines = slices.DeleteFunc(baselines, func(old Baseline) bool { return replaces || sameFile(old.database, b.database) })
	if b != (Baseline{}) {
		baselines = append(baselines, b)
	}
	return func() error {
		content := i.Again
		for _, b := range baselines {
			content += "\n" + b.encode(dir)
		}
		if err := mark(dir, ImportedFile, content); err != nil || replaces || markErr != nil {
			return err
		}
		// A database with no baseline is compared with the mark's time.
		return errors.Join(os.Chtimes(path, time.Time{}, earlier.ModTime()), syncPath(path))
	}
}

func readBaselines(dir string) (baselines []Baseline) {
	content, _ := os.ReadFile(filepath.Join(dir, ImportedFile)) // there may be no mark
	for line := range strings.Lines(string(content)) {
		if b := decodeBaseline(dir, line); b != (Baseline{}) {
			baselines = append(baselines, b)
		}
	}
	return baselines
}
