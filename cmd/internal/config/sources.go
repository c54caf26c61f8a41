package config

import (
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/spf13/pflag"
	"github.com/spf13/viper"
)

// sources knows each setting's text and where it came from.
type sources struct {
	viper *viper.Viper
	flags *pflag.FlagSet
	file  string

	// server is Memcached or Memcachedb if Cairn stands in for it, and otherwise empty.
	server string

	// The options of memcached's command line, and those of a flag file, that gave each setting.
	fromArgs, fromFile map[string]option
	// foreign are memcached's options that are no setting of Cairn's, the file's first.
	foreign []option

	warnings []string
}

// newSources takes the options of memcached's command line, which flags cannot parse.
func newSources(flags *pflag.FlagSet, program string, args []option) (*sources, error) {
	src := &sources{viper: viper.New(), flags: flags}
	args, foreign, err := src.translate(args)
	if err != nil {
		return nil, err
	}
	src.fromArgs = merge(args)
	for _, s := range settings() {
		flag := flags.Lookup(s.name)
		if flag == nil || flag.Value.Type() != textType { // a command may have its own flag of that name
			flag = &pflag.Flag{Name: s.name, Value: &flagText{text: s.standard}}
		}
		if err = src.viper.BindPFlag(s.name, flag); err == nil && !isLinkAddress(variable(s.name)) {
			err = src.viper.BindEnv(s.name, variable(s.name))
		}
		if err != nil {
			return nil, err
		}
		if o, ok := src.fromArgs[s.name]; ok {
			src.viper.Set(s.name, o.value)
		}
	}
	if program == Memcached || program == Memcachedb && !src.given(compatFlag) {
		src.server = program
	}
	src.noteCompat()
	if src.file = src.text(configFlag); src.file != "" {
		if err := src.mergeFile(); err != nil {
			return nil, fmt.Errorf("config file %q: %w", src.file, err)
		}
	}
	if src.server == Memcachedb && !src.given(compatFlag) {
		src.viper.Set(compatFlag, Memcachedb)
	} else if src.server == Memcachedb {
		src.server = "" // unless the file agrees
	}
	src.noteCompat()
	src.foreign = append(src.foreign, foreign...)
	return src, nil
}

func (src *sources) noteCompat() {
	if src.server == "" && strings.EqualFold(src.text(compatFlag), Memcachedb) {
		src.server = Memcachedb
	}
}

func (src *sources) mergeFile() error {
	text, err := readConfig(src.file)
	if err != nil {
		return err
	}
	var values map[string]any // as viper takes them
	if isFlagFile(text) {
		values, err = src.readFlagFile(text)
	} else {
		values, err = decodeFile(src.file, text)
	}
	if err != nil {
		return err
	}
	return src.viper.MergeConfigMap(values)
}

func (src *sources) readFlagFile(text []byte) (map[string]any, error) {
	if src.server == "" && hasFlags(text) { // a name alone changes no default
		src.server = serverOf(src.file)
	}
	specs := ownSpecs()
	if src.server == Memcached {
		specs = memcachedSpecs()
	}
	options, skipped, err := scanFlagFile(text, specs)
	if err != nil {
		if _, _, other := scanFlagFile(text, memcachedSpecs()); other == nil && src.server == "" {
			err = fmt.Errorf("%w; these are memcached's flags, so give the file a name that begins with memcached", err)
		}
		return nil, err
	}
	if src.server == Memcached {
		if options, src.foreign, err = src.translate(options); err != nil {
			return nil, err
		}
	}
	if len(skipped) > 0 {
		src.warnings = append(src.warnings, "these have no effect in a config file: "+strings.Join(skipped, " "))
	}
	src.fromFile = merge(options)
	values := map[string]any{}
	for name, o := range src.fromFile {
		values[name] = o.value
	}
	return values, nil
}

// merge makes one option of each setting's, as the flags of a command line do.
func merge(options []option) map[string]option {
	merged := map[string]option{}
	for _, s := range settings() {
		text := flagText{kind: s.kind}
		for _, o := range options {
			if o.name == s.name {
				if !o.hasValue {
					o.value = s.kind.impliedValue()
				}
				text.add(o.value)
				o.value = text.text
				merged[s.name] = o
			}
		}
	}
	return merged
}

func (src *sources) given(name string) bool  { return src.viper.IsSet(name) }
func (src *sources) text(name string) string { return strings.TrimSpace(src.viper.GetString(name)) }

// origin says where a setting was given, and whether that was as a flag.
func (src *sources) origin(s setting) (place string, asFlag bool) {
	argument, inArgs := src.fromArgs[s.name]
	line, inFile := src.fromFile[s.name]
	switch {
	case inArgs:
		return src.place(argument), true
	case src.flags.Changed(s.name) && s.short != "":
		return fmt.Sprintf("-%s (--%s)", s.short, s.name), true
	case src.flags.Changed(s.name):
		return "--" + s.name, true
	case os.Getenv(variable(s.name)) != "" && !isLinkAddress(variable(s.name)):
		return variable(s.name), false
	case inFile:
		return src.place(line), true
	}
	return fmt.Sprintf("config file %q: %s", src.file, s.name), false
}

func (src *sources) place(o option) string {
	if o.line > 0 {
		return fmt.Sprintf("config file %q: line %d: %s", src.file, o.line, o.spelled)
	}
	return o.spelled
}

// parse gives c one setting.
func (src *sources) parse(c *Config, s setting) error {
	if src.server != "" && src.text("unix-socket") != "" && slices.Contains([]string{"listen", "port", "udp-port"}, s.name) {
		return nil // with a socket those servers have no network, whatever else is given
	}
	text := src.text(s.name)
	if standard := s.standardFor(src.server); standard != "" && !src.given(s.name) {
		text = standard
	}
	if text == "" && !src.given(s.name) {
		return nil
	}
	place, asFlag := src.origin(s)
	if asFlag && src.server != "" && isEmptyRestriction(s.name, text) {
		return fmt.Errorf("%s is empty, and so would restrict nothing: give it a value, or remove it", place)
	}
	err := s.parse(c, text)
	if err == nil {
		return nil
	}
	if asFlag && src.server != "" {
		if taken := nearest(src.server, s.name, text); s.parse(c, taken) == nil {
			src.warnings = append(src.warnings, fmt.Sprintf("%s: %q %v, so it is taken as %s", place, text, err, taken))
			return nil
		}
	}
	return fmt.Errorf("%s: %q %w", place, text, err)
}

// isEmptyRestriction finds what an unset shell variable makes of -s or -u. With those,
// memcached and memcachedb neither open the network nor stay root.
func isEmptyRestriction(name, text string) bool {
	return strings.TrimSpace(text) == "" && (name == "unix-socket" || name == "user" && os.Geteuid() == 0)
}
