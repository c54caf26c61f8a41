//go:build compat

package endtoend

import (
	"net"
	"regexp"
	"strings"
	"testing"
)

// compatClient starts a server, and returns a function that runs a program
// and returns its output. HOST and PORT in its arguments are the server's.
func compatClient(t *testing.T) (*server, func(command string) string) {
	s := start(t, t.TempDir())
	host, port, err := net.SplitHostPort(s.address())
	must(t, err)
	return s, func(line string) string {
		t.Helper()
		args := strings.Fields(strings.NewReplacer("HOST", host, "PORT", port).Replace(line))
		r := runCommand(t, command(t, "testdata/clients", args[0], args[1:]...))
		if r.status != 0 {
			t.Fatalf("%s gave status %d:\n%s%s", line, r.status, r.stdout, r.stderr)
		}
		return r.stdout
	}
}

func TestCompatMemccapable(t *testing.T) {
	_, run := compatClient(t)
	if output := run("memccapable -t 30 -h HOST -p PORT"); strings.Count(output, "[pass]") != 54 {
		t.Errorf("not all 54 checks passed:\n%s", output)
	}
}

// Each script sets, gets, multi-gets, swaps, counts, touches, deletes and reads
// statistics. Debian's packages are for Debian's own Python.
func TestCompatLibraries(t *testing.T) {
	for name, script := range map[string]string{
		"pymemcache":     "/usr/bin/python3 with_pymemcache.py HOST PORT",
		"pylibmc text":   "/usr/bin/python3 with_pylibmc.py HOST PORT text",
		"pylibmc binary": "/usr/bin/python3 with_pylibmc.py HOST PORT binary",
		"PHP text":       "php with_memcached.php HOST PORT text",
		"PHP binary":     "php with_memcached.php HOST PORT binary",
		"Dalli":          "ruby with_dalli.rb HOST PORT",
	} {
		t.Run(name, func(t *testing.T) {
			if _, run := compatClient(t); run(script) != "ok\n" {
				t.Error("the script did not reach its end")
			}
		})
	}
}

func TestCompatTools(t *testing.T) {
	s, run := compatClient(t)
	s.dial().do("set a 5 0 3\r\none\r\nset b% 0 0 3\r\ntwo\r\n", "STORED", "STORED")
	s.dial().awaitCount()
	const tool = "/usr/share/memcached/scripts/memcached-tool HOST:PORT "
	for line, want := range map[string]string{
		tool + "display":                         "1 2 yes",
		tool + "stats":                           "curr_items 2",
		tool + "settings":                        "item_size_max 1048576",
		tool + "sizes":                           "32 2",
		tool + "dump":                            "add b% 0 0 3 two",
		"memcstat --servers=HOST:PORT":           "curr_items: 2",
		"memcstat --servers=HOST:PORT --binary":  "curr_items: 2",
		"memcdump --servers=HOST:PORT":           "a b%",
		"memccat --servers=HOST:PORT --binary a": "one",
	} {
		if output := strings.Join(strings.Fields(run(line)), " "); !strings.Contains(output, want) {
			t.Errorf("%s printed %q, without %q", line, output, want)
		}
	}
}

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
