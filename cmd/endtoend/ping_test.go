package endtoend

import (
	"net"
	"strings"
	"testing"
)

func TestPing(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	certify(t, dir, "server")
	writeFile(t, dir+"/users", "# caf\xe9\nada:secret\n")
	writeFile(t, dir+"/wrong", "ada:guess\n")
	const settings = "tls-cert: server.pem\ntls-key: server.key\nauth-file: users\n"
	writeFile(t, dir+"/c.yaml", settings)
	s := start(t, dir, "--config", "c.yaml")
	_, port, err := net.SplitHostPort(s.address())
	must(t, err)
	writeFile(t, dir+"/c.yaml", settings+"listen: '*'\nport: "+port)

	// This is how a container's health check is run, beside a Service named cairn.
	check := func() result {
		cmd := command(t, dir, binary, "ping")
		cmd.Env = append(cmd.Env, "CAIRN_CONFIG=c.yaml", "CAIRN_PORT=tcp://127.0.0.1:"+refusingPort(t))
		return runCommand(t, cmd)
	}
	if r := check(); r != (result{stdout: s.address() + " answers\n"}) {
		t.Errorf("got %+v", r)
	}
	remote := []string{"ping", "--server", s.address(), "--tls-ca", "server.pem", "-Y"}
	succeed(t, dir, append(remote, "users")...)
	run(t, dir, append(remote, "wrong")...).expectFailure(t, 1, "valid user and password")
	s.stop()
	writeFile(t, dir+"/c.yaml", settings+"listen: '*'\nport: "+refusingPort(t))
	check().expectFailure(t, 1, "connection refused")

	start(t, dir, "-s", "sock")
	writeFile(t, dir+"/c.yaml", "unix-socket: sock")
	if r := check(); r.status != 0 || !strings.HasSuffix(r.stdout, "/sock answers\n") {
		t.Errorf("got %+v", r)
	}
}
