package config

import (
	"cmp"
	"fmt"
	"os"
	"regexp"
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

	program string // the name that the binary was run under

	// server is Memcached or Memcachedb if Cairn stands in for it, and otherwise empty.
	server string

	// The options of memcached's command line, and those of a flag file, that gave each setting.
	fromArgs, fromFile map[string]option
	// foreign are memcached's options that are no setting of Cairn's, the file's first.
	foreign []option

	warnings []string
}

// newSources takes the options of memcached's command line apart from flags, which cannot parse them.
func newSources(flags *pflag.FlagSet, program string, args []option) (*sources, error) {
	src := &sources{viper: viper.New(), flags: flags, program: program}
	args, foreign, err := src.translate(args)
	if err != nil {
		return nil, err
	}
	src.fromArgs = merge(args)
	for name, o := range src.fromArgs {
		src.viper.Set(name, o.value)
	}
	// Binding fails only for a nil flag or an empty name.
	for _, s := range settings() {
		if flag := flags.Lookup(s.name); flag != nil && flag.Value.Type() == textType { // a command may have its own flag of that name
			_ = src.viper.BindPFlag(s.name, flag)
		}
		if !isLinkAddress(variable(s.name)) {
			_ = src.viper.BindEnv(s.name, variable(s.name))
		}
	}
	// The server is needed to read a flag file, and is decided again once the file has had its say on --compat.
	src.server = src.compatServer()
	if program == Memcached || program == Memcachedb && !src.given(compatFlag) {
		src.server = program
	}
	src.file = src.text(configFlag)
	if err := src.mergeFile(); err != nil {
		return nil, fmt.Errorf("config file %q: %w", src.file, err)
	}
	if src.server == Memcachedb && !src.given(compatFlag) {
		src.viper.Set(compatFlag, Memcachedb)
	} else if src.server != Memcached {
		src.server = src.compatServer()
	}
	src.foreign = append(src.foreign, foreign...)
	return src, nil
}

// compatServer returns the server that --compat alone has Cairn stand in for, if any.
func (src *sources) compatServer() string {
	if strings.EqualFold(src.text(compatFlag), Memcachedb) {
		return Memcachedb
	}
	return ""
}

func (src *sources) mergeFile() error {
	if src.file == "" {
		return nil
	}
	text, err := readConfig(src.file)
	if err != nil {
		return err
	}
	if isFlagFile(text) {
		return src.mergeFlagFile(text)
	}
	values, err := decodeFile(src.file, text)
	if err != nil {
		return err
	}
	return src.viper.MergeConfigMap(values)
}

func (src *sources) mergeFlagFile(text []byte) error {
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
		return err
	}
	if src.server == Memcached {
		if options, src.foreign, err = src.translate(options); err != nil {
			return err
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
	return src.viper.MergeConfigMap(values)
}

// merge makes one option of each setting's, as the flags of a command line do.
func merge(options []option) map[string]option {
	merged := map[string]option{}
	for _, s := range settings() {
		text := flagText{kind: s.kind}
		for _, o := range options {
			if o.name == s.name {
				if !o.hasValue {
					o.value = s.impliedValue()
				}
				_ = text.Set(o.value) // it never fails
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
		return fmt.Sprintf("config file %q: %s", src.file, o.place())
	}
	return o.spelled
}

// parse parses the text that was given for a setting, or else its default.
func (src *sources) parse(s setting) error {
	if src.server != "" && src.text("unix-socket") != "" && slices.Contains([]string{"listen", "port", "udp-port"}, s.name) {
		return nil // with a socket those servers have no network, whatever else is given
	}
	if !src.given(s.name) {
		if text := cmp.Or(standInDefault(src.server, s.name), s.defaultText); text != "" {
			return s.parse(text)
		}
		return nil
	}
	text := src.text(s.name)
	place, asFlag := src.origin(s)
	forStandIn := asFlag && src.server != ""
	if forStandIn && isEmptyRestriction(s.name, text) {
		return fmt.Errorf("%s is empty, and so would restrict nothing: give it a value, or remove it", place)
	}
	err := s.parse(text)
	if err == nil {
		return nil
	}
	taken := nearest(src.server, s.name, text)
	if forStandIn && s.parse(taken) == nil {
		src.warnings = append(src.warnings, fmt.Sprintf("%s: %q %v, so it is taken as %s", place, text, err, taken))
		return nil
	}
	return fmt.Errorf("%s: %q %w", place, text, err)
}

// isEmptyRestriction finds what an unset shell variable makes of -s or -u. With those,
// memcached and memcachedb neither open the network nor stay root.
func isEmptyRestriction(name, text string) bool {
	return strings.TrimSpace(text) == "" && (name == "unix-socket" || name == "user" && os.Geteuid() == 0)
}

const envPrefix = "CAIRN_"

// The variables of the commands that are clients.
const (
	ServerVariable = envPrefix + "SERVER"
	AuthVariable   = envPrefix + "AUTH"
)

func variable(name string) string {
	return envPrefix + strings.ToUpper(strings.ReplaceAll(name, "-", "_"))
}

// isLinkAddress reports whether a variable is the NAME_PORT=tcp://HOST:PORT that
// Kubernetes sets for each Service, and Docker for each link. One named cairn,
// cairn-udp or cairn-draft so takes a setting's variable.
func isLinkAddress(name string) bool {
	protocol, _, isURL := strings.Cut(os.Getenv(name), "://")
	return strings.HasSuffix(name, "_PORT") && isURL && slices.Contains([]string{"tcp", "udp", "sctp"}, protocol)
}

// isLinkVariable reports whether a variable is one of those that describe a Service or a link.
func isLinkVariable(name string) bool {
	described := regexp.MustCompile(`_SERVICE_(HOST|PORT(_\w+)?)$|_PORT_\d+_(TCP|UDP|SCTP)(_\w+)?$|_ENV_`)
	// Docker gives the link's name as /CONTAINER/ALIAS.
	return isLinkAddress(name) || described.MatchString(name) || strings.HasSuffix(name, "_NAME") && strings.HasPrefix(os.Getenv(name), "/")
}

// unknownVariables are not errors, because other software may set some.
func unknownVariables() (warnings []string) {
	for _, entry := range os.Environ() {
		name, _, _ := strings.Cut(entry, "=")
		if !strings.HasPrefix(name, envPrefix) || name == ServerVariable || name == AuthVariable || isLinkVariable(name) {
			continue
		}
		if !slices.ContainsFunc(settings(), func(s setting) bool { return variable(s.name) == name }) {
			warnings = append(warnings, fmt.Sprintf("ignoring the variable %q, which is not a setting", name))
		}
	}
	return warnings
}
