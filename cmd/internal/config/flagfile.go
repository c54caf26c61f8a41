package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// A flag file has one flag on each line, as Debian's /etc/memcached.conf and
// /etc/memcachedb.conf do.

// logfileDirective is for Debian's start script, which redirects the log itself.
const logfileDirective = "logfile"

// isFlagFile goes by the first line that is not a comment, if there is one.
func isFlagFile(text []byte) bool {
	first := regexp.MustCompile(`(?m)^[ \t]*[^#\s].*`).Find(text)
	return first == nil || regexp.MustCompile(`^\s*(--?[A-Za-z]|`+logfileDirective+`\s+[^\s:=])`).Match(first)
}

func hasFlags(text []byte) bool { return regexp.MustCompile(`(?m)^\s*-`).Match(text) }

// serverOf returns the server that a flag file is named for, if any.
func serverOf(path string) string {
	for _, server := range []string{Memcachedb, Memcached} {
		if strings.HasPrefix(strings.ToLower(filepath.Base(path)), server) {
			return server
		}
	}
	return ""
}

// scanFlagFile returns the file's flags, and what in it was passed over.
func scanFlagFile(text []byte, specs []flagSpec) (options []option, skipped []string, err error) {
	for i, line := range strings.Split(string(text), "\n") {
		found, err := scanLine(line, specs)
		if err != nil {
			return nil, nil, fmt.Errorf("line %d: %w", i+1, err)
		}
		for _, o := range found {
			o.line = i + 1
			switch {
			case o.name == configFlag:
				return nil, nil, fmt.Errorf("line %d: a config file cannot name another", o.line)
			case o.name == daemonFlag, o.name == logfileDirective, slices.Contains(questionSpecs(), o.flagSpec):
				skipped = append(skipped, o.spelled) // as Debian's start scripts do
			default:
				options = append(options, o)
			}
		}
	}
	return options, skipped, nil
}

func scanLine(line string, specs []flagSpec) ([]option, error) {
	words, err := splitWords(line)
	if err != nil {
		return nil, err
	}
	if len(words) > 0 && words[0] == logfileDirective {
		return []option{{flagSpec: flagSpec{name: logfileDirective}, spelled: logfileDirective}}, nil
	}
	options, operands, err := scanOptions(words, specs)
	if len(operands) > 0 {
		return nil, fmt.Errorf("%q is neither a flag nor a flag's value", operands[0])
	}
	return options, err
}

// splitWords follows the shell, which Debian's scripts pass the flags through: quotes
// and backslashes hold a word together. Nothing is expanded. A # begins a comment.
func splitWords(line string) (words []string, err error) {
	var word strings.Builder
	var quote rune
	var begun, escaped bool
	for _, r := range line + " " {
		switch {
		case escaped:
			word.WriteRune(r)
			escaped = false
		case r == '\\' && quote != '\'':
			begun, escaped = true, true
		case r == quote:
			quote = 0
		case quote != 0:
			word.WriteRune(r)
		case r == '"' || r == '\'':
			begun, quote = true, r
		case r == '#' || unicode.IsSpace(r):
			if begun {
				words = append(words, word.String())
			}
			if r == '#' {
				return words, nil
			}
			word.Reset()
			begun = false
		default:
			word.WriteRune(r)
			begun = true
		}
	}
	if begun {
		return nil, errors.New("it ends inside quotes, or with a backslash")
	}
	return words, nil
}
