package transfer

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

// CheckImported keeps a server from coming up empty, half-full, out of date or with the wrong
// items: beside a memcachedb database that has not been imported or has been written to since,
// or in an unfinished import.
func CheckImported(dir, dbFile, logDir string) (warning string, err error) {
	if err := CheckFinished(dir); err != nil {
		return "", err
	}
	return checkDatabases(absolute(dir), dbFile, logDir)
}

// IsOutdated reports whether a server would refuse dir because memcachedb has written since the import.
func IsOutdated(dir, dbFile, logDir string) bool {
	_, err := checkDatabases(absolute(dir), dbFile, logDir)
	return errors.Is(err, errOutdated)
}

var errOutdated = errors.New("out of date")

func checkDatabases(dir, dbFile, logDir string) (warning string, err error) {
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

	baselines := readBaselines(dir)
	for _, b := range baselines {
		written, err := b.writtenSince()
		switch {
		case written, errors.Is(err, fs.ErrPermission):
			if !sameFile(database, b.database) { // it was imported from elsewhere
				name, logDir, source = defaultDBFile, "", b.database
			}
			if logDir == "" && b.logDir() != filepath.Dir(b.database) && b.logDir() != source {
				logDir = b.logDir()
			}
			return "", outdated(dir, b.database, written, Command(dir, name, logDir, "--replace", source))
		case err != nil:
			warning = fmt.Sprintf("cannot tell whether memcachedb has written to %q since it was imported: %v", b.database, err)
		}
	}
	if database == "" || len(baselines) > 0 && name != dbFile ||
		slices.ContainsFunc(baselines, func(b Baseline) bool { return sameFile(database, b.database) }) {
		return warning, nil
	}
	reimport := Command(dir, name, logDir, "--replace", source)
	if other := c.importedInstead(dir, database, dbFile, baselines); other != "" && name == dbFile {
		return "", fmt.Errorf("the database to serve (-f) is %q, but Cairn's copy is of %q; %s", database, other, waysOn(dir, reimport))
	}
	// Of a database with no baseline, only the files' times can tell.
	h, _ := FindHome(dir, name, logDir) // it may have no logs
	for _, path := range append(h.Logs, database) {
		if info, err := os.Stat(path); err == nil && info.ModTime().After(imported.ModTime()) {
			return "", outdated(dir, database, false, reimport)
		}
	}
	return warning, nil
}

// importedInstead returns the database that was imported into dir, if that is known not to be the
// given one, which has no baseline. One of the same name in another home is taken for a copy of it.
func (c dbConfig) importedInstead(dir, database, dbFile string, baselines []Baseline) string {
	if len(baselines) > 0 {
		if slices.ContainsFunc(baselines, func(b Baseline) bool { return filepath.Base(b.database) == dbFile }) {
			return ""
		}
		return baselines[0].database
	}
	// Release 0.1.0 recorded only the command.
	command, _ := os.ReadFile(filepath.Join(dir, ImportedFile))
	standard, name, _ := c.findDatabase(defaultDBFile)
	if name == defaultDBFile && !sameFile(standard, database) && strings.HasSuffix(string(command), fmt.Sprintf(" import -H %s %[1]s\n", quote(dir))) {
		return standard
	}
	return ""
}

func outdated(dir, database string, certain bool, reimport string) error {
	if certain {
		return fmt.Errorf("memcachedb has changed %q since it was imported, so Cairn's copy is %w; %s", database, errOutdated, waysOn(dir, reimport))
	}
	return fmt.Errorf("memcachedb may have changed %q since it was imported, so Cairn's copy may be %w (only the files' times say so, and a copy or a touch changes those too); %s",
		database, errOutdated, waysOn(dir, reimport))
}

func waysOn(dir, reimport string) string {
	return fmt.Sprintf("to serve Cairn's copy all the same, run `echo kept > %s`; to drop that copy with every write made to Cairn, and take memcachedb's items, "+
		"first save it with `%s dump -H %s > cairn.dump`, then stop memcachedb and run `%s`",
		quote(filepath.Join(dir, ImportedFile)), quote(program()), quote(dir), reimport)
}
