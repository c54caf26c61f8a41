package config

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/spf13/pflag"
)

const oneMore = "+1"

// flagText keeps a flag's text, for the setting to parse.
type flagText struct {
	kind  kind
	text  string
	given bool
}

func (f *flagText) String() string { return f.text }
func (f *flagText) Type() string   { return "text" }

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
	f.given = true
	return nil
}

// AddFlags defines the server's flags.
func AddFlags(flags *pflag.FlagSet) {
	for _, s := range settings() {
		flag := flags.VarPF(&flagText{kind: s.kind, text: s.standard}, s.name, s.short, s.help)
		switch s.kind {
		case kindSwitch:
			flag.NoOptDefVal = "true"
		case kindCount:
			flag.NoOptDefVal = oneMore
		case kindValue, kindList:
		}
	}
}

// Help lists the flags in groups.
func Help() string {
	var help strings.Builder
	for _, s := range settings() {
		if s.group != "" {
			fmt.Fprintf(&help, "\n%s:\n", s.group)
		}
		short := ""
		if s.short != "" {
			short = "-" + s.short + ","
		}
		fmt.Fprintf(&help, "  %3s %-23s %s", short, "--"+s.name+" "+s.argument, s.help)
		if s.standard != "" {
			fmt.Fprintf(&help, " (default %s)", s.standard)
		}
		help.WriteByte('\n')
	}
	return help.String()
}

// AddStoreFlags defines the flags by which other commands find the server's data
// directory. Load reads the other settings from the variables and the file.
func AddStoreFlags(flags *pflag.FlagSet) {
	for _, s := range settings() {
		if s.name == "data-dir" || s.name == configFlag {
			flags.VarP(&flagText{text: s.standard}, s.name, s.short, "`"+s.argument+"`: the server's --"+s.name)
		}
	}
}
