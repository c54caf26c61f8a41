package cli

import (
	"cmp"
	"net"
	"os"
	"strings"

	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/protocol/client"
)

const defaultPort = "11211"

// remote is the flags of a command that talks to a server.
type remote struct {
	server string
}

func (r *remote) addFlags(flags *pflag.FlagSet) {
	flags.StringVar(&r.server, "server", cmp.Or(os.Getenv(config.ServerVariable), "127.0.0.1:"+defaultPort),
		"`HOST:PORT`, or the path of a Unix socket; also "+config.ServerVariable)
}

func (r *remote) connect() (*client.Client, error) {
	if r.server == "" {
		return nil, usagef("--server is empty")
	}
	return client.New(withPort(r.server), client.Options{}), nil
}

func withPort(address string) string {
	if _, _, err := net.SplitHostPort(address); err == nil || strings.Contains(address, "/") {
		return address
	}
	return net.JoinHostPort(strings.Trim(address, "[]"), defaultPort)
}
