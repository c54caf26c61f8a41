package cli

import (
	"cmp"
	"crypto/tls"
	"fmt"
	"net"
	"os"
	"strings"

	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/access"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/protocol/client"
)

const defaultPort = "11211"

// credentials are the flags by which a command gets into a server. A password is
// never a flag, since other users can see those.
type credentials struct {
	tls                     bool
	ca, cert, key, authFile string
}

func (c *credentials) addFlags(flags *pflag.FlagSet) {
	flags.BoolVar(&c.tls, "tls", false, "connect with TLS, trusting the system's authorities")
	flags.StringVar(&c.ca, "tls-ca", "", "connect with TLS, trusting the authorities in `FILE`")
	flags.StringVar(&c.cert, "tls-cert", "", "connect with TLS, and show the certificate in `FILE`")
	flags.StringVar(&c.key, "tls-key", "", "that certificate's key `FILE`")
	flags.StringVarP(&c.authFile, "auth-file", "Y", "", "log in as the first user:password in `FILE`; also "+config.AuthVariable+"=user:password")
}

func (c *credentials) options() (o client.Options, err error) {
	if c.tls || c.ca != "" || c.cert != "" {
		o.TLS = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	if c.ca != "" {
		if o.TLS.RootCAs, err = access.Authorities(c.ca); err != nil {
			return o, usageError{err}
		}
	}
	if c.cert != "" {
		if o.TLS.Certificates, err = access.KeyPair(c.cert, cmp.Or(c.key, c.cert)); err != nil {
			return o, usageError{err}
		}
	}
	users := make([]access.User, 1)
	if c.authFile != "" {
		users, err = access.ReadUsers(c.authFile)
	} else if text := os.Getenv(config.AuthVariable); text != "" {
		if users[0], err = access.ParseUser(text); err != nil {
			err = fmt.Errorf("%s %w", config.AuthVariable, err)
		}
	}
	if err != nil {
		return o, usageError{err}
	}
	o.User, o.Password = users[0].Name, users[0].Password
	return o, nil
}

// remote is the flags of a command that talks to a server.
type remote struct {
	credentials
	server string
}

func (r *remote) addFlags(flags *pflag.FlagSet) {
	flags.StringVar(&r.server, "server", cmp.Or(os.Getenv(config.ServerVariable), "127.0.0.1:"+defaultPort),
		"`HOST:PORT`, or the path of a Unix socket; also "+config.ServerVariable)
	r.credentials.addFlags(flags)
}

func (r *remote) connect() (*client.Client, error) {
	if r.server == "" {
		return nil, usagef("--server is empty")
	}
	options, err := r.options()
	return client.New(withPort(r.server), options), err
}

func withPort(address string) string {
	if _, _, err := net.SplitHostPort(address); err == nil || strings.Contains(address, "/") {
		return address
	}
	return net.JoinHostPort(strings.Trim(address, "[]"), defaultPort)
}
