package transfer

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"

	"github.com/cairn-kv/cairn/cmd/internal/printable"
)

const defaultDBFile = "data.db"

// Command returns an import's command line, as a shell would take it from anywhere.
func Command(dir, dbFile, logDir string, more ...string) string {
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

// program returns what runs this binary.
func program() string {
	if self, err := os.Executable(); err == nil && !onPath(self) {
		return self
	}
	return "cairn"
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

// onPath reports whether "cairn" runs the given file.
func onPath(self string) bool {
	found, err := exec.LookPath("cairn")
	return err == nil && sameFile(found, self)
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
