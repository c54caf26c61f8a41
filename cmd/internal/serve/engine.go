package serve

import (
	"bytes"
	"cmp"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/cmd/internal/access"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// engine is what a server serves: a DB, or a Member of a group.
type engine struct {
	fallible
	db     *store.DB
	member *store.Member // nil on a single server
}

type fallible interface {
	store.Ordered
	Failed() <-chan struct{}
	Err() error
}

func (e engine) ready() bool { return e.member == nil || e.member.Ready() }

// prepareSite does what may need root: it reads the sites' credentials, and
// listens for them. A single server gets no Listener.
func prepareSite(ctx context.Context, c *config.Config, log hclog.Logger) (o store.GroupOptions, err error) {
	g := c.Group
	if g.Site == "" {
		return o, nil
	}
	o = store.GroupOptions{Address: g.Site, Found: g.Master, Replica: g.Replica, LogSize: g.LogSize, Jobs: rangeops.Runner{Logger: log}}
	if g.Join != g.Site {
		o.Join = g.Join
	}
	if g.Secret != "" {
		text, err := config.ReadText(g.Secret)
		if err != nil {
			return o, fmt.Errorf("secret file %q: %w", g.Secret, err)
		}
		o.Secret = append([]byte{}, bytes.TrimSpace(text)...) // never nil, which would mean no secret
		if readableByAll(g.Secret) {
			c.Warnings = append(c.Warnings, "every user of this machine can read the sites' secret")
		}
	}
	if g.Cert != "" {
		pair, pairErr := access.KeyPair(g.Cert, g.Key)
		authorities, err := access.Authorities(g.CA)
		if err := errors.Join(pairErr, err); err != nil {
			return o, err
		}
		if err := checkSiteCertificate(pair[0], authorities, g.Site); err != nil {
			return o, fmt.Errorf("other sites would refuse the certificate %q: %w", g.Cert, err)
		}
		o.TLS = &tls.Config{
			MinVersion: tls.VersionTLS13, Certificates: pair, RootCAs: authorities, ClientCAs: authorities, ClientAuth: tls.RequireAndVerifyClientCert,
		}
	}
	if o.Listener, err = new(net.ListenConfig).Listen(ctx, "tcp", cmp.Or(g.Listen, g.Site)); err != nil {
		return o, fmt.Errorf("cannot listen for other sites (-R): %w", err)
	}
	return o, nil
}

func checkSiteCertificate(chain tls.Certificate, authorities *x509.CertPool, site string) error {
	options := x509.VerifyOptions{Roots: authorities, Intermediates: x509.NewCertPool()}
	options.DNSName, _, _ = net.SplitHostPort(site) // it has been parsed
	for _, raw := range chain.Certificate[1:] {
		intermediate, err := x509.ParseCertificate(raw)
		if err != nil {
			return err
		}
		options.Intermediates.AddCert(intermediate)
	}
	for _, use := range []x509.ExtKeyUsage{x509.ExtKeyUsageServerAuth, x509.ExtKeyUsageClientAuth} {
		options.KeyUsages = []x509.ExtKeyUsage{use}
		if _, err := chain.Leaf.Verify(options); err != nil {
			return err
		}
	}
	return nil
}

func openEngine(ctx context.Context, c config.Config, site store.GroupOptions) (engine, error) {
	if site.Listener == nil {
		db, err := store.Open(c.DataDir, c.Store)
		return engine{fallible: db, db: db}, err
	}
	member, err := store.OpenMember(ctx, c.DataDir, c.Store, site)
	if err != nil {
		return engine{}, err
	}
	return engine{member, member.Local(), member}, nil
}
