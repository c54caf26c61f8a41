package consensus

import (
	"bufio"
	"crypto/ed25519"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net"
)

const (
	minSecret = 16

	// Whoever can connect sees the public key, and can try secrets against it at leisure.
	secretRounds = 1 << 16
)

var errOtherSecret = errors.New("it has another secret, or a certificate")

// SecretTLS turns a shared secret into mutual TLS: every site derives the same
// key from it, and accepts only that key. The secret itself is never sent.
func SecretTLS(secret []byte) (*tls.Config, error) {
	if len(secret) < minSecret {
		return nil, fmt.Errorf("the sites' secret has %d bytes, and needs at least %d", len(secret), minSecret)
	}
	seed, err := pbkdf2.Key(sha256.New, string(secret), []byte("cairn site secret 1"), secretRounds, ed25519.SeedSize)
	if err != nil {
		return nil, err
	}
	key := ed25519.NewKeyFromSeed(seed)
	template := new(x509.Certificate)
	certificate, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	return &tls.Config{
		MinVersion:             tls.VersionTLS13,
		Certificates:           []tls.Certificate{{Certificate: [][]byte{certificate}, PrivateKey: key}},
		ClientAuth:             tls.RequireAnyClientCert,
		SessionTicketsDisabled: true,
		InsecureSkipVerify:     true, // there is no authority: VerifyConnection decides
		VerifyConnection: func(state tls.ConnectionState) error {
			if theirs, ok := state.PeerCertificates[0].PublicKey.(ed25519.PublicKey); !ok || !theirs.Equal(key.Public()) {
				return errOtherSecret
			}
			return nil
		},
	}, err
}

// secure puts TLS between c and its socket.
func (c *peerConn) secure(wrap func(net.Conn, *tls.Config) *tls.Conn, config *tls.Config) {
	plain := *c
	c.Conn = wrap(&plain, config)
	c.reader = bufio.NewReaderSize(c.Conn, maxHello)
}

func explainTLS(err error) error {
	var alert *net.OpError
	var unverified *tls.CertificateVerificationError
	switch {
	case errors.As(err, new(tls.RecordHeaderError)):
		return refusal{errors.New("it has no secret or certificate for sites, and this site has")}
	case errors.Is(err, errOtherSecret):
		return refusal{errOtherSecret}
	case errors.As(err, &unverified) && unverified.UnverifiedCertificates[0].NotAfter.IsZero(): // as SecretTLS makes it
		return refusal{errors.New("it uses a secret, and this site a certificate")}
	case unverified != nil, errors.As(err, &alert) && alert.Op == "remote error":
		return refusal{fmt.Errorf("the two sites do not accept each other's secret or certificate: %w", err)}
	}
	return err
}
