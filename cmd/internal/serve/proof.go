package serve

import (
	"bytes"
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/cmd/internal/access"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/store"
)

// readProof reads the files with which a site proves that it belongs, if it has any.
func readProof(g config.Group) (p store.Proof, err error) {
	if g.Secret != "" {
		text, err := config.ReadText(g.Secret)
		if err != nil {
			return p, fmt.Errorf("secret file %q: %w", g.Secret, err)
		}
		p.Secret = append([]byte{}, bytes.TrimSpace(text)...) // never nil, which would mean no secret
	}
	if g.Cert != "" {
		pair, pairErr := access.KeyPair(g.Cert, g.Key)
		authorities, err := access.Authorities(g.CA)
		if err := errors.Join(pairErr, err); err != nil {
			return p, err
		}
		if err := checkSiteCertificate(pair[0], authorities, g.Site); err != nil {
			return p, fmt.Errorf("other sites would refuse the certificate %q: %w", g.Cert, err)
		}
		p.TLS = &tls.Config{
			MinVersion: tls.VersionTLS13, Certificates: pair, RootCAs: authorities, ClientCAs: authorities, ClientAuth: tls.RequireAndVerifyClientCert,
		}
	}
	return p, nil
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

// renewProof reads those files again at each SIGHUP until ctx ends.
func renewProof(ctx context.Context, g config.Group, member *store.Member, log hclog.Logger) {
	if g.Secret == "" && g.Cert == "" {
		return
	}
	onHangup(ctx, func() {
		proof, err := readProof(g)
		if err == nil {
			err = member.Renew(proof)
		}
		if err != nil {
			log.Error("cannot reload the site's secret or certificate, so keeping what was loaded before", "error", err.Error())
		} else {
			log.Info("reloaded the site's secret or certificate")
		}
	})
}
