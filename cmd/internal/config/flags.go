package config

import (
	"slices"
	"strconv"

	"github.com/spf13/pflag"
)

const (
	oneMore  = "+1"
	textType = "text"
)

// flagText keeps a flag's text, for the setting to parse.
type flagText struct {
	kind  kind
	text  string
	last  string // what its latest use gave
	given bool
}

func (f *flagText) String() string { return f.text }
func (f *flagText) Type() string   { return textType }

func (f *flagText) Set(text string) error {
	switch {
	case f.kind == kindList && f.given:
		f.text += "," + text
	case f.kind == kindCount && text == oneMore:
		n, _ := strconv.Atoi(f.text) // 0 the first time
		f.text = strconv.Itoa(n + 1)
	default:
		f.text = text
	}
	f.last, f.given = text, true
	return nil
}

// impliedValue is what a flag that takes no argument stands for.
func (s setting) impliedValue() string {
	switch {
	case s.takesValue:
		return ""
	case s.kind == kindCount:
		return oneMore
	}
	return "true"
}

// AddFlags defines the server's flags.
func AddFlags(flags *pflag.FlagSet) {
	for _, s := range settings() {
		flag := flags.VarPF(&flagText{kind: s.kind, text: s.defaultText}, s.name, s.short, s.help)
		flag.Hidden = s.help == ""
		flag.NoOptDefVal = s.impliedValue()
	}
}

// Flag describes a flag for the help or the manual.
type Flag struct {
	Group string // begins a group, if it is set
	Usage string // such as "-p, --port PORT"
	Help  string
}

// Flags describes the server's flags.
func Flags() (flags []Flag) {
	for _, s := range settings() {
		f := Flag{Group: s.heading, Usage: s.usage, Help: s.help}
		if s.defaultText != "" {
			f.Help += " (default " + s.defaultText + ")"
		}
		if s.help != "" {
			flags = append(flags, f)
		}
	}
	return flags
}

// AddFileFlag defines --config alone.
func AddFileFlag(flags *pflag.FlagSet) {
	flags.Var(new(flagText), configFlag, "the `FILE` that the server is given as --"+configFlag)
}

// AddStoreFlags defines the flags by which other commands find the server's data
// directory, and any more that are named. Load reads the other settings from the
// variables and the file.
func AddStoreFlags(flags *pflag.FlagSet, more ...string) {
	AddSettings(flags, append([]string{"data-dir", configFlag}, more...)...)
}

// AddSettings defines the server's flags of the given names, for another command.
func AddSettings(flags *pflag.FlagSet, names ...string) {
	for _, s := range settings() {
		if slices.Contains(names, s.name) {
			flags.VarP(&flagText{kind: s.kind, text: s.defaultText}, s.name, s.short, "the `"+s.argument+"` that the server is given as --"+s.name)
		}
	}
}
