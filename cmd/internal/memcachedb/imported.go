package memcachedb

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/cairn-kv/cairn/cmd/internal/printable"
)

// ImportedFile is in a data directory, and holds the command of the latest migration that
// finished, and then a Baseline for each database.
const ImportedFile = "IMPORTED"

const defaultDBFile = "data.db"

// NextBaselines is called before a migration into dir, and returns the lines that follow the command
// in ImportedFile afterwards. b is the source's Baseline, or zero if the source is not memcachedb's files.
func NextBaselines(dir, dbFile, logDir string, b Baseline, replaces bool) (text string) {
	baselines := readBaselines(dir)
	// A dump or a live server may stand in for the memcachedb whose home this is, or else for the one imported before.
	if b == (Baseline{}) && (replaces || len(baselines) == 0) {
		home, err := FindHome(dir, dbFile, logDir)
		if err != nil && len(baselines) > 0 {
			home, err = FindHome(baselines[0].database, dbFile, baselines[0].logDir())
		}
		if err == nil {
			b, err = home.Baseline()
		}
		if err != nil {
			b = Baseline{} // without one, the files' times serve
		}
	}
	for _, old := range baselines {
		if !replaces && !sameFile(old.database, b.database) {
			text += "\n" + old.encode(dir)
		}
	}
	if b != (Baseline{}) {
		text += "\n" + b.encode(dir)
	}
	return text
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

// IsOutdated reports whether a server would refuse dir because memcachedb has written since the import.
func IsOutdated(dir, dbFile, logDir string) bool {
	_, err := CheckImported(dir, dbFile, logDir)
	return errors.Is(err, errOutdated)
}

var errOutdated = errors.New("out of date")

// CheckImported fails if dir is beside a database that has not been imported, or if its
// items are those of another database, or of one that has been written to since.
func CheckImported(dir, dbFile, logDir string) (warning string, err error) {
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
		return "", fmt.Errorf("%q holds a memcachedb database that has not been imported; stop memcachedb and run: %s", dir, ImportCommand(dir, name, logDir, source))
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
			return "", outdated(dir, b.database, written, ImportCommand(dir, name, logDir, "--replace", source))
		case err != nil:
			warning = fmt.Sprintf("cannot tell whether memcachedb has written to %q since it was imported: %v", b.database, err)
		}
	}
	if database == "" || len(baselines) > 0 && name != dbFile ||
		slices.ContainsFunc(baselines, func(b Baseline) bool { return sameFile(database, b.database) }) {
		return warning, nil
	}
	reimport := ImportCommand(dir, name, logDir, "--replace", source)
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

// ImportCommand returns an import's command line, as a shell would take it from anywhere.
func ImportCommand(dir, dbFile, logDir string, more ...string) string {
	words := []string{program(), "import", "-H", absolute(dir)}
	if logDir != "" {
		words = append(words, "-G", logDir) // a relative one starts from the home directory
	}
	if dbFile != defaultDBFile {
		words = append(words, "-f", dbFile)
	}
	words = append(words, more...)
	for i, word := range words {
		words[i] = quote(word)
	}
	return strings.Join(words, " ")
}

// program returns what runs this binary: its name if that finds it, or else its path.
func program() string {
	self, err := os.Executable()
	found, lookErr := exec.LookPath("cairn")
	if err != nil || lookErr == nil && sameFile(found, self) {
		return "cairn"
	}
	return self
}

// quote returns a word for a POSIX shell. An error message cannot carry every byte, and
// sets a command between backquotes, so printf spells those bytes.
func quote(word string) string {
	if regexp.MustCompile(`^[\w@%+=:,./-]+$`).MatchString(word) {
		return word
	}
	if printable.Line(word) == word && !strings.ContainsAny(word, "`;") {
		return "'" + strings.ReplaceAll(word, "'", `'\''`) + "'"
	}
	var format []byte
	for _, b := range []byte(word) {
		if b < ' ' || b > '~' || strings.IndexByte("`;'%\\-!", b) >= 0 {
			format = fmt.Appendf(format, `\%03o`, b)
		} else {
			format = append(format, b)
		}
	}
	return `"$(printf '` + string(format) + `')"`
}
