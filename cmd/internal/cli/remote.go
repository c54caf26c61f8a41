package cli

import (
	"cmp"
	"context"
	"crypto/tls"
	"fmt"
	"io"
	"iter"
	"net"
	"os"
	"path/filepath"
	"strings"
	"time"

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
	flags.BoolVar(&c.tls, "tls", false, "connect with TLS, trusting the system's certificate authorities")
	flags.StringVar(&c.ca, "tls-ca", "", "connect with TLS, trusting the authorities in `FILE`")
	flags.StringVar(&c.cert, "tls-cert", "", "connect with TLS, and show the certificate in `FILE`")
	flags.StringVar(&c.key, "tls-key", "", "the `FILE` with the private key for --tls-cert")
	flags.StringVarP(&c.authFile, "auth-file", "Y", "", "log in as the first user:password in `FILE`; or set "+config.AuthVariable+"=user:password")
}

// addFlagsFor adds the same flags for a second server, which the flag called name gives.
func (c *credentials) addFlagsFor(name string, flags *pflag.FlagSet) {
	own := pflag.NewFlagSet(name, pflag.ContinueOnError)
	c.addFlags(own)
	own.VisitAll(func(f *pflag.Flag) {
		if f.Usage = "as --" + f.Name; f.Value.Type() == "string" {
			f.Usage += " `FILE`"
		}
		f.Usage += ", but only for --" + name
		f.Name, f.Shorthand = name+"-"+f.Name, ""
		flags.AddFlag(f)
	})
}

// givenFor reports whether any flag of addFlagsFor was given.
func givenFor(name string, flags *pflag.FlagSet) (given bool) {
	flags.Visit(func(f *pflag.Flag) { given = given || strings.HasPrefix(f.Name, name+"-") })
	return given
}

// arguments returns the flags again, as they would work from any directory.
func (c *credentials) arguments() (args []string) {
	if c.tls {
		args = append(args, "--tls")
	}
	for _, flag := range [][2]string{{"--tls-ca", c.ca}, {"--tls-cert", c.cert}, {"--tls-key", c.key}, {"-Y", c.authFile}} {
		if path, err := filepath.Abs(flag[1]); err == nil && flag[1] != "" {
			args = append(args, flag[0], path)
		}
	}
	return args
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

// remote is the flags of a command that talks to servers.
type remote struct {
	credentials
	servers []string
}

func (r *remote) addFlags(flags *pflag.FlagSet) {
	flags.StringArrayVar(&r.servers, "server", []string{cmp.Or(os.Getenv(config.ServerVariable), "127.0.0.1:"+defaultPort)},
		"the server's `HOST:PORT` or Unix socket path; for shards, list several with commas; or set "+config.ServerVariable)
	r.credentials.addFlags(flags)
}

// ranger is a client.Client or a client.Shards.
type ranger interface {
	RangeList(context.Context, client.Range, client.Listing) iter.Seq2[client.Item, error]
	RangeCount(context.Context, client.Range) (client.Totals, error)
	RangeDrain(ctx context.Context, prefix, into string) (client.Summary, error)
	RangeReset(client.Range) *client.Change
	RangeTouch(client.Range, time.Duration) *client.Change
	RangeSet(r client.Range, value []byte, flags uint32, ttl time.Duration) *client.Change
	RangeAppend(client.Range, []byte) *client.Change
	RangePrepend(client.Range, []byte) *client.Change
	RangeIncrement(client.Range, uint64) *client.Change
	RangeDecrement(client.Range, uint64) *client.Change
	RangeDelete(client.Range) *client.Change
	Close() error
}

func clientsOf(r ranger) []*client.Client {
	if shards, ok := r.(*client.Shards); ok {
		return shards.Clients()
	}
	return []*client.Client{r.(*client.Client)}
}

// addresses takes the last --server, as for any flag: an alias may have given an earlier one.
func (r *remote) addresses() []string { return splitAddresses(r.servers[len(r.servers)-1]) }

func splitAddresses(list string) (all []string) {
	if strings.Contains(list, "/") && isSocket(list) { // its path may hold a comma
		return []string{list}
	}
	for address := range strings.SplitSeq(list, ",") {
		all = append(all, strings.TrimSpace(address))
	}
	return all
}

// withPorts completes the addresses that a flag lists.
func withPorts(flag string, addresses []string) ([]string, error) {
	for i, address := range addresses {
		if address == "" {
			return nil, usagef("%s is empty, or has a stray comma", flag)
		}
		addresses[i] = withPort(address)
	}
	return addresses, nil
}

func isSocket(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&os.ModeSocket != 0
}

func (r *remote) connect(warnings io.Writer) (ranger, error) {
	if len(r.servers) > 1 {
		_, _ = fmt.Fprintln(warnings, "cairn: only the last --server counts; for shards, give one with commas") // the command goes on
	}
	addresses, err := withPorts("--server", r.addresses())
	if err != nil {
		return nil, err
	}
	options, err := r.options()
	if len(addresses) == 1 {
		return client.New(addresses[0], options), err
	}
	return client.NewShards(addresses, options), err
}

func withPort(address string) string {
	if _, _, err := net.SplitHostPort(address); err == nil || strings.Contains(address, "/") {
		return address
	}
	return net.JoinHostPort(strings.Trim(address, "[]"), defaultPort)
}
