package config

import (
	"fmt"
	"os"
	"regexp"
	"slices"
	"strings"
)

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
