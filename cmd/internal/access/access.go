// Package access loads certificates and passwords, for the server and for the
// commands that are its clients.
package access

import (
	"crypto/sha256"
	"crypto/subtle"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/cairn-kv/cairn/cmd/internal/config"
)

// maxCredential keeps a user and a password within what a server reads before
// it has authenticated anyone.
const maxCredential = 1024

// Keeper holds a server's certificates and passwords.
type Keeper struct {
	files     config.Access
	tls       atomic.Pointer[tls.Config]
	passwords atomic.Pointer[[][sha256.Size]byte]
}

// NewKeeper reads nothing yet, since the two kinds of file may be for different users to read.
func NewKeeper(files config.Access) *Keeper { return &Keeper{files: files} }

// Reload reads the files again. What cannot be read stays as it was.
func (k *Keeper) Reload() error { return errors.Join(k.LoadTLS(), k.LoadPasswords()) }

// LoadTLS reads the certificates, if there are any.
func (k *Keeper) LoadTLS() (err error) {
	if k.files.Cert == "" {
		return nil
	}
	c := &tls.Config{MinVersion: tls.VersionTLS12}
	if k.files.OnlyTLS13 {
		c.MinVersion = tls.VersionTLS13
	}
	if c.Certificates, err = KeyPair(k.files.Cert, k.files.Key); err != nil {
		return err
	}
	if k.files.ClientCA != "" {
		// A resumed session would outlive the removal of its authority.
		c.ClientAuth, c.SessionTicketsDisabled = tls.RequireAndVerifyClientCert, true
		if c.ClientCAs, err = Authorities(k.files.ClientCA); err != nil {
			return err
		}
	}
	k.tls.Store(c)
	return nil
}

// LoadPasswords reads the password file, if there is one.
func (k *Keeper) LoadPasswords() error {
	if k.files.Passwords == "" {
		return nil
	}
	users, err := ReadUsers(k.files.Passwords)
	if err != nil {
		return err
	}
	// A misspelt name would leave the real user free to write. Later, a user may be removed.
	for _, name := range k.readOnlyUsers() {
		if k.passwords.Load() == nil && !slices.ContainsFunc(users, func(u User) bool { return u.Name == name }) {
			return fmt.Errorf("--read-only-users names %q, who is not in the password file %q", name, k.files.Passwords)
		}
	}
	digests := make([][sha256.Size]byte, len(users))
	for i, u := range users {
		digests[i] = digest([]byte(u.Name), []byte(u.Password))
	}
	k.passwords.Store(&digests)
	return nil
}

func (k *Keeper) readOnlyUsers() []string {
	return strings.FieldsFunc(k.files.ReadOnlyUsers, func(r rune) bool { return r == ',' })
}

// ReadOnly is a protocol.Config.ReadOnly.
func (k *Keeper) ReadOnly(user []byte) bool { return slices.Contains(k.readOnlyUsers(), string(user)) }

// TLS returns a configuration that follows Reload, or nil if there is no certificate.
func (k *Keeper) TLS() *tls.Config {
	current := k.tls.Load()
	if current == nil {
		return nil
	}
	return &tls.Config{
		MinVersion: current.MinVersion, ClientAuth: current.ClientAuth,
		GetConfigForClient: func(*tls.ClientHelloInfo) (*tls.Config, error) { return k.tls.Load(), nil },
	}
}

// Authenticator returns the check of a password, or nil if there are none. It
// compares digests with every user's, so its time tells nothing about any secret,
// nor whether the user exists.
func (k *Keeper) Authenticator() func(user, password []byte) bool {
	if k.passwords.Load() == nil {
		return nil
	}
	return func(user, password []byte) bool {
		given := digest(user, password)
		matches := 0
		for _, known := range *k.passwords.Load() {
			matches |= subtle.ConstantTimeCompare(given[:], known[:])
		}
		return matches == 1
	}
}

func digest(user, password []byte) [sha256.Size]byte {
	return sha256.Sum256(fmt.Appendf(nil, "%d:%s%s", len(user), user, password))
}

// User is a line of a password file.
type User struct{ Name, Password string }

// ParseUser reads "user:password". Its error does not repeat the text.
func ParseUser(text string) (User, error) {
	name, password, _ := strings.Cut(text, ":")
	if name == "" || password == "" || strings.ContainsAny(name, " \t") || len(text) > maxCredential {
		return User{}, fmt.Errorf("is not user:password, with no space in the user and at most %d bytes", maxCredential)
	}
	return User{name, password}, nil
}

// ReadUsers reads a password file, which has at least one user.
func ReadUsers(path string) (users []User, err error) {
	text, err := config.ReadCommented(path)
	if err != nil {
		return nil, fmt.Errorf("password file %q: %w", path, err)
	}
	for i, line := range strings.Split(string(text), "\n") {
		line = strings.Trim(line, " \t")
		if line == "" || line[0] == '#' {
			continue
		}
		u, err := ParseUser(line)
		if err != nil {
			return nil, fmt.Errorf("password file %q: line %d %w", path, i+1, err)
		}
		users = append(users, u)
	}
	if len(users) == 0 {
		return nil, fmt.Errorf("password file %q has no users", path)
	}
	return users, nil
}

// KeyPair reads a certificate and its key, both PEM.
func KeyPair(certPath, keyPath string) ([]tls.Certificate, error) {
	cert, err := config.ReadCommented(certPath)
	if err != nil {
		return nil, fmt.Errorf("certificate %q: %w", certPath, err)
	}
	key, err := config.ReadCommented(keyPath)
	if err != nil {
		return nil, fmt.Errorf("key %q: %w", keyPath, err)
	}
	pair, err := tls.X509KeyPair(cert, key)
	if err != nil {
		return nil, fmt.Errorf("certificate %q with key %q: %w", certPath, keyPath, err)
	}
	return []tls.Certificate{pair}, nil
}

// Authorities reads a PEM file of certificates.
func Authorities(path string) (*x509.CertPool, error) {
	text, err := config.ReadCommented(path)
	pool := x509.NewCertPool()
	if err == nil && !pool.AppendCertsFromPEM(text) {
		err = errors.New("it holds no PEM certificate")
	}
	if err != nil {
		return nil, fmt.Errorf("certificate authority %q: %w", path, err)
	}
	return pool, nil
}
