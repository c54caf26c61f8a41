package endtoend

import (
	"bufio"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"net"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// certify writes NAME.pem and NAME.key: a new certificate for 127.0.0.1 that is
// its own authority.
func certify(t testing.TB, dir, name string) *x509.CertPool {
	public, private, err := ed25519.GenerateKey(nil)
	must(t, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}, IsCA: true, BasicConstraintsValid: true}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	must(t, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	must(t, err)
	text := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert})
	writeFile(t, filepath.Join(dir, name+".pem"), "\ufeff"+strings.ReplaceAll(string(text), "\n", "\r\n"))
	writeFile(t, filepath.Join(dir, name+".key"), string(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key})))
	pool := x509.NewCertPool()
	pool.AppendCertsFromPEM(text)
	return pool
}

func (s *server) dialTLS(roots *x509.CertPool) (*client, error) {
	c := s.dial()
	secure := tls.Client(c.Conn, &tls.Config{RootCAs: roots, ServerName: "127.0.0.1"})
	c.Conn, c.Reader = secure, bufio.NewReader(secure)
	return c, secure.Handshake()
}

func (s *server) reload(outcome string) {
	before := strings.Count(s.logs(), outcome)
	s.signal(syscall.SIGHUP)
	eventually(s.t, "the log says "+outcome, func() bool { return strings.Count(s.logs(), outcome) > before })
}

func TestTLSAndItsReload(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	old := certify(t, dir, "server")
	s := start(t, dir, "--tls-cert", "server.pem", "--tls-key", "server.key", "-c", "3")
	first, err := s.dialTLS(old)
	must(t, err)
	value := strings.Repeat("v", 500_000)
	first.do("set k 0 0 500000\r\n"+value+"\r\nget k\r\n", "STORED", "VALUE k 0 500000", value, "END")
	plain := s.dial()
	plain.send("get k\r\n")
	if line, _ := plain.ReadString('\n'); strings.Contains(line, "VALUE") {
		t.Error("a client without TLS was served")
	}

	renewed := certify(t, dir, "server")
	s.reload("reloaded")
	writeFile(t, dir+"/server.key", "half written")
	s.reload("cannot reload")
	for range 2 {
		c, err := s.dialTLS(renewed)
		must(t, err)
		c.do("mg k s\r\n", "HD s500000")
	}
	first.do("mg k s\r\n", "HD s500000")
	extra, err := s.dialTLS(renewed)
	must(t, err)
	extra.do("", "ERROR Too many open connections")
	s.stop()
	run(t, dir, "-p", "-1", "--tls-cert", "server.pem", "--tls-key", "server.key").expectFailure(t, 1, `with key "server.key"`)
}

func TestCommandsWithCertificatesAndPasswords(t *testing.T) {
	t.Parallel()
	const password = "s3cret: with spaces"
	dir := t.TempDir()
	for _, name := range []string{"server", "client", "stranger"} {
		certify(t, dir, name)
	}
	writeFile(t, dir+"/users", "\ufeff# who\r\nada:"+password+"\r\n\r\nbob:other\r\n")
	writeFile(t, dir+"/wrong", "ada:s3cret\n")
	s := start(t, dir, "-vv", "-Y", "users", "--tls-cert", "server.pem", "--tls-key", "server.key", "--tls-client-ca", "client.pem", "-s", "sock")
	t.Cleanup(func() {
		if strings.Contains(s.logs(), "s3cret") {
			t.Errorf("a password is in the log: %s", s.logs())
		}
	})
	local := dial(t, "unix", dir+"/sock")
	local.do("get k\r\n", "CLIENT_ERROR unauthenticated")
	local.do("set auth 0 0 23\r\nada "+password+"\r\nset k 0 0 1\r\nv\r\n", "STORED", "STORED")

	as := func(cert, users string, args ...string) result {
		return run(t, dir, append(args, s.address(), "--tls-ca", "server.pem", "--tls-cert", cert+".pem", "--tls-key", cert+".key", "-Y", users)...)
	}
	for want, args := range map[string][]string{"k\tv\n": {"range", "get", "--server"}, "imported 1 item, 2 bytes\n": {"import", "-H", "copy", "--from"}} {
		if r := as("client", "users", args...); r.stdout != want {
			t.Errorf("%q gave %+v", args, r)
		}
		as("client", "wrong", args...).expectFailure(t, 1, "valid user and password")
		as("stranger", "users", args...).expectFailure(t, 1, s.address())
	}
	run(t, dir, "range", "get", "--server", "./sock").expectFailure(t, 1, "valid user and password")
	cmd := command(t, dir, binary, "range", "get", "--server", "./sock")
	cmd.Env = append(cmd.Env, "CAIRN_AUTH=bob:other")
	if runCommand(t, cmd).stdout != "k\tv\n" {
		t.Error("CAIRN_AUTH did not log in")
	}

	writeFile(t, dir+"/users", "ada:s3cret\n")
	s.reload("reloaded")
	if r := as("client", "wrong", "range", "get", "--server"); r.status != 0 {
		t.Errorf("the new password gave %+v", r)
	}
	writeFile(t, dir+"/users", "s3cret alone\n")
	s.reload("line 1 is not user:password")
}

func TestFlagsForPrefixes(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	writeFile(t, filepath.Join(dir, "users"), "app:secret\ndashboard:other\n")
	writeFile(t, filepath.Join(dir, "dashboard"), "dashboard:other\n")
	for flags, want := range map[string]string{
		"--wildcard short": "is not 8 to 249 bytes", "--read-only-users dashboard": "needs -Y", "-Y users --read-only-users=": "is empty",
	} {
		run(t, dir, strings.Fields(flags)...).expectFailure(t, 2, want)
	}
	run(t, dir, "-p", "-1", "-Y", "users", "--read-only-users", "Dashboard").expectFailure(t, 1, `"Dashboard", who is not in the password file`)
	ask := asking(t, dir, start(t, dir, "-Y", "users", "--read-only-users", "dashboard", "--wildcard", "+8bytes+"))
	ask("", "set k1 1 -Y users").expect(t, "")
	ask("", "delete k+8bytes+ -Y dashboard").expectFailure(t, 1, "may only read")
	ask("", "range count -Y dashboard").expect(t, "1 item, 1 byte, 1 counter, sum 1\n")
	ask("", "incr k+8bytes+ -Y users").expect(t, "1\n")
}
