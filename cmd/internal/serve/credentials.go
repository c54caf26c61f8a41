package serve

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
	"os"
	"os/signal"
	"syscall"

	"github.com/cairn-kv/cairn/cmd/internal/access"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/store"
)

// secureClients gives the server keeper's certificates and the passwords, and reads them
// again at each SIGHUP until ctx ends.
func (p *process) secureClients(ctx context.Context, keeper *access.Keeper) error {
	if err := keeper.LoadPasswords(); err != nil {
		return err
	}
	p.Server.TLS, p.Server.Authenticate, p.Server.ReadOnly = keeper.TLS(), keeper.Authenticator(), keeper.ReadOnly
	if readableByAll(p.Access.Passwords) {
		p.warn("every user of this machine can read the password file")
	}
	if p.Access.Cert != "" && (p.UDPPort != config.PortOff || p.DraftPort != config.PortOff) {
		p.warn("UDP and the draft port are not encrypted")
	}
	onHangup(ctx, func() {
		if err := keeper.Reload(); err != nil {
			p.log.Error("cannot reload, so keeping what was loaded before", "error", err.Error())
		} else if p.Access != (config.Access{}) {
			p.log.Info("reloaded certificates and passwords")
		}
	})
	return nil
}

// readSiteCredentials reads the secret or the certificate with which a site authenticates to the others, if it has either.
func readSiteCredentials(g config.Group) (store.Proof, error) {
	if g.Secret != "" {
		text, err := config.ReadText(g.Secret)
		if err != nil {
			return store.Proof{}, fmt.Errorf("secret file %q: %w", g.Secret, err)
		}
		return store.Proof{Secret: append([]byte{}, bytes.TrimSpace(text)...)}, nil // never nil, which would mean no secret
	}
	if g.Cert == "" {
		return store.Proof{}, nil
	}
	pair, pairErr := access.KeyPair(g.Cert, g.Key)
	authorities, err := access.Authorities(g.CA)
	if err := errors.Join(pairErr, err); err != nil {
		return store.Proof{}, err
	}
	if err := checkSiteCertificate(pair[0], authorities, g.Site); err != nil {
		return store.Proof{}, fmt.Errorf("other sites would refuse the certificate %q: %w", g.Cert, err)
	}
	return store.Proof{TLS: &tls.Config{
		MinVersion: tls.VersionTLS13, Certificates: pair, RootCAs: authorities, ClientCAs: authorities, ClientAuth: tls.RequireAndVerifyClientCert,
	}}, nil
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

// reloadSiteCredentials reads them again at each SIGHUP until ctx ends.
func (p *process) reloadSiteCredentials(ctx context.Context, member *store.Member) {
	if p.Group.Secret == "" && p.Group.Cert == "" {
		return
	}
	onHangup(ctx, func() {
		credentials, err := readSiteCredentials(p.Group)
		if err == nil {
			err = member.Renew(credentials)
		}
		if err != nil {
			p.log.Error("cannot reload the site's secret or certificate, so keeping what was loaded before", "error", err.Error())
		} else {
			p.log.Info("reloaded the site's secret or certificate")
		}
	})
}

func onHangup(ctx context.Context, reload func()) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	go func() {
		for {
			select {
			case <-ctx.Done():
				return
			case <-hangups:
				reload()
			}
		}
	}()
}

func readableByAll(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.Mode()&0o004 != 0
}
