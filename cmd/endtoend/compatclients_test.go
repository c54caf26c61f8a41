//go:build compat

package endtoend

import (
	"net"
	"regexp"
	"strings"
	"testing"
)

// python runs Debian's own Python in the folder of the scripts, and returns its output.
func python(t *testing.T, args ...string) string {
	t.Helper()
	r := runCommand(t, command(t, "testdata/clients", "/usr/bin/python3", append([]string{"-B"}, args...)...))
	if r.status != 0 {
		t.Fatalf("%q gave status %d:\n%s%s", args, r.status, r.stdout, r.stderr)
	}
	return r.stdout
}

func (s *server) hostAndPort() (host, port string) {
	host, port, err := net.SplitHostPort(s.address())
	must(s.t, err)
	return host, port
}

func TestCompatDjango(t *testing.T) {
	for _, backend := range []string{"PyMemcacheCache", "PyLibMCCache"} {
		t.Run(backend, func(t *testing.T) {
			host, port := start(t, t.TempDir(), "--cache", "1g").hostAndPort()
			if python(t, "with_django.py", host, port, backend) != "ok\n" {
				t.Error("the script did not reach its end")
			}
		})
	}
}

// The suite's test of TLS needs certificates that the package lacks.
func TestCompatPymemcacheSuite(t *testing.T) {
	host, port := start(t, t.TempDir()).hostAndPort()
	folder := strings.TrimSpace(python(t, "-c", "import pymemcache.test as t; print(t.__path__[0])"))
	output := python(t, "-m", "pytest", "-q", "-p", "no:cacheprovider", folder+"/test_integration.py", "-k", "not tls", "--server", host, "--port", port)
	if !regexp.MustCompile(`\b[1-9][0-9]+ passed`).MatchString(output) {
		t.Errorf("too few tests ran:\n%s", output)
	}
}

// A group is slow to form, so this is not in make test.
func TestCompatRefusedSetThroughAFollower(t *testing.T) {
	g := newGroup(t, "--cache", "1g", "-I", "1k")
	follower := g.others(g.leader())[0]
	follower.set("k", "old")
	follower.dial().do("set k 0 0 2000 noreply\r\n"+strings.Repeat("v", 2000)+"\r\nget k\r\n", "END")
	g.leader().dial().do("get k\r\n", "END")
}
