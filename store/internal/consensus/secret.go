package consensus

import (
	"crypto/ed25519"
	"crypto/pbkdf2"
	"crypto/rand"
	"crypto/sha256"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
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
	key, template := ed25519.NewKeyFromSeed(seed), new(x509.Certificate)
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
