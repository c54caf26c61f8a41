package remote

import (
	"cmp"
	"crypto/tls"
	"net"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/access"
	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/protocol/client"
)

const defaultPort = "11211"

// Login is the flags by which a command gets into a server. A password is
// never a flag, since other users can see those.
type Login struct {
	tls                     bool
	ca, cert, key, authFile string
}

// AddFlags defines the flags.
func (l *Login) AddFlags(flags *pflag.FlagSet) {
	flags.BoolVar(&l.tls, "tls", false, "connect with TLS, trusting the system's certificate authorities")
	flags.StringVar(&l.ca, "tls-ca", "", "connect with TLS, trusting the authorities in `FILE`")
	flags.StringVar(&l.cert, "tls-cert", "", "connect with TLS, and show the certificate in `FILE`")
	flags.StringVar(&l.key, "tls-key", "", "the `FILE` with the private key for --tls-cert")
	flags.StringVarP(&l.authFile, "auth-file", "Y", "", "log in as the first user:password in `FILE`; or set "+config.AuthVariable+"=user:password")
}

// Arguments returns the flags again, as they would work from any directory.
func (l *Login) Arguments() (args []string) {
	if l.tls {
		args = append(args, "--tls")
	}
	for _, flag := range [][2]string{{"--tls-ca", l.ca}, {"--tls-cert", l.cert}, {"--tls-key", l.key}, {"-Y", l.authFile}} {
		if path, err := filepath.Abs(flag[1]); err == nil && flag[1] != "" {
			args = append(args, flag[0], path)
		}
	}
	return args
}

// Options reads the files that the flags name.
func (l *Login) Options() (o client.Options, err error) {
	if l.tls || l.ca != "" || l.cert != "" {
		o.TLS = &tls.Config{MinVersion: tls.VersionTLS12}
	}
	if l.ca != "" {
		if o.TLS.RootCAs, err = access.Authorities(l.ca); err != nil {
			return o, command.Usage(err)
		}
	}
	if l.cert != "" {
		if o.TLS.Certificates, err = access.KeyPair(l.cert, cmp.Or(l.key, l.cert)); err != nil {
			return o, command.Usage(err)
		}
	}
	if l.authFile != "" {
		users, err := access.ReadUsers(l.authFile)
		if err != nil {
			return o, command.Usage(err)
		}
		o.User, o.Password = users[0].Name, users[0].Password
	} else if text := os.Getenv(config.AuthVariable); text != "" {
		account, err := access.ParseUser(text)
		if err != nil {
			return o, command.Usagef("%s %w", config.AuthVariable, err)
		}
		o.User, o.Password = account.Name, account.Password
	}
	return o, nil
}

// Resolve returns the addresses in the list that a flag gives, and the options that reach them.
func (l *Login) Resolve(flag, list string) ([]string, client.Options, error) {
	addresses := splitAddresses(list)
	for i, address := range addresses {
		if address == "" {
			return nil, client.Options{}, command.Usagef("%s is empty, or has a stray comma", flag)
		}
		addresses[i] = WithPort(address)
	}
	options, err := l.Options()
	return addresses, options, err
}

func splitAddresses(list string) (all []string) {
	info, err := os.Stat(list)
	if strings.Contains(list, "/") && err == nil && info.Mode()&os.ModeSocket != 0 {
		return []string{list} // a socket's path may hold a comma
	}
	for address := range strings.SplitSeq(list, ",") {
		all = append(all, strings.TrimSpace(address))
	}
	return all
}

// WithPort adds the default port to a host that has none.
func WithPort(address string) string {
	if _, _, err := net.SplitHostPort(address); err == nil || strings.Contains(address, "/") {
		return address
	}
	return net.JoinHostPort(strings.Trim(address, "[]"), defaultPort)
}
