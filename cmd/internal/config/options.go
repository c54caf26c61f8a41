package config

import (
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"
)

// flagSpec is what it takes to find a flag on a command line.
type flagSpec struct {
	name, short string
	takesValue  bool
	abbreviates bool // any prefix of its name that no other has will do, as with getopt_long
}

// option is one use of a flag.
type option struct {
	flagSpec
	spelled  string // such as "-p" or "--port"
	value    string
	hasValue bool
	line     int // in a config file
}

// place names the option for a message.
func (o option) place() string {
	if o.line > 0 {
		return fmt.Sprintf("line %d: %s", o.line, o.spelled)
	}
	return o.spelled
}

// ownSpecs are the flags that the server takes under its own name and as memcachedb.
func ownSpecs() (specs []flagSpec) {
	for _, s := range settings() {
		specs = append(specs, s.flagSpec)
	}
	return append(specs, questionSpecs()...)
}

// The flags that print something and exit.
const (
	HelpFlag    = "help"
	VersionFlag = "version"
	LicenseFlag = "license"
)

func questionSpecs() []flagSpec {
	return []flagSpec{
		{name: HelpFlag, short: "h", abbreviates: true},
		{name: VersionFlag, short: "V", abbreviates: true},
		{name: LicenseFlag, short: "i", abbreviates: true},
	}
}

// scanOptions reads a command line as GNU getopt_long does, except that no flag
// takes another as its value. Of two specs that match, the first counts.
func scanOptions(args []string, specs []flagSpec) (options []option, operands []string, err error) {
	for i := 0; i < len(args); i++ {
		var found []option
		switch word := args[i]; {
		case word == "--":
			return options, append(operands, args[i+1:]...), nil
		case strings.HasPrefix(word, "--"):
			found, err = scanLong(word, specs)
		case len(word) > 1 && word[0] == '-':
			found, err = scanShort(word, specs)
		default:
			operands = append(operands, word)
			continue
		}
		if err != nil {
			return nil, nil, err
		}
		if last := &found[len(found)-1]; last.takesValue && !last.hasValue {
			i++
			if i == len(args) {
				return nil, nil, fmt.Errorf("%s needs a value", last.spelled)
			}
			if looksLikeFlag(args[i]) {
				return nil, nil, MissingValue{Flag: last.spelled, Name: last.name, Next: args[i]}
			}
			last.value, last.hasValue = args[i], true
		}
		options = append(options, found...)
	}
	return options, operands, nil
}

func scanLong(word string, specs []flagSpec) ([]option, error) {
	var o option
	o.spelled, o.value, o.hasValue = strings.Cut(word, "=")
	var candidates []string
	for _, s := range specs {
		if s.name == o.spelled[2:] {
			o.flagSpec = s
			return []option{o}, nil
		}
		if s.abbreviates && strings.HasPrefix(s.name, o.spelled[2:]) {
			o.flagSpec = s
			candidates = append(candidates, "--"+s.name)
		}
	}
	switch len(candidates) {
	case 0:
		return nil, fmt.Errorf("unknown flag %q", o.spelled)
	case 1:
		return []option{o}, nil
	}
	return nil, fmt.Errorf("%q could be any of %s", o.spelled, strings.Join(candidates, ", "))
}

func scanShort(word string, specs []flagSpec) (found []option, err error) {
	for at, letter := range word[1:] {
		o := option{spelled: "-" + string(letter)}
		i := slices.IndexFunc(specs, func(s flagSpec) bool { return s.short == string(letter) })
		if i < 0 {
			return nil, fmt.Errorf("unknown flag %q", o.spelled)
		}
		o.flagSpec = specs[i]
		if rest := word[at+2:]; rest != "" && (o.takesValue || rest[0] == '=') {
			if o.takesValue && strings.ContainsRune("ALC", letter) && restricts(rest) { // memcached's -A, -L and -C take no value
				return nil, MissingValue{Flag: o.spelled, Name: o.name, Next: "-" + rest}
			}
			o.value, o.hasValue = strings.TrimPrefix(rest, "="), true
			return append(found, o), nil
		}
		found = append(found, o)
	}
	return found, nil
}

// restricts reports whether letters, read as memcached's short flags, would limit its clients or its rights.
func restricts(letters string) bool {
	options, _ := scanShort("-"+letters, memcachedSpecs()) // there are none if they are not its flags
	return slices.ContainsFunc(options, func(o option) bool {
		return strings.ContainsAny(o.short, "FYSZXWBMIsalcu") || o.short == "o" && strings.Contains(o.value, "_")
	})
}

// looksLikeFlag is false for a negative number.
func looksLikeFlag(word string) bool { return regexp.MustCompile(`^--?[A-Za-z]`).MatchString(word) }

// MissingValue is the error for a flag that would take the next flag as its value.
type MissingValue struct {
	Flag, Name string // as it was written, and its long name
	Next       string
}

func (m MissingValue) Error() string {
	return fmt.Sprintf("%s needs a value, but the flag %q follows it (if that is the value, write --%s=VALUE)", m.Flag, m.Next, m.Name)
}

// CheckArguments finds a server's flag that would take another as its value.
// Other mistakes are left for the parser of the flags to report.
func CheckArguments(args []string) error {
	if _, _, err := scanOptions(args, ownSpecs()); errors.As(err, new(MissingValue)) {
		return err
	}
	return nil
}
