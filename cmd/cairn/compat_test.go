//go:build compat

package main

import (
	"fmt"
	"net"
	"os"
	"path/filepath"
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

// The proxy's configuration is the one in the manual.
func TestCompatTwemproxy(t *testing.T) {
	const keys = 200
	dir, front := t.TempDir(), privateAddress()
	a, b := start(t, dir, "-H", "a"), start(t, dir, "-H", "b")
	page, err := os.ReadFile("../../docs/sharding.md")
	must(t, err)
	_, pool, _ := strings.Cut(string(page), "```yaml\n")
	pool, _, _ = strings.Cut(pool, "```")
	writeFile(t, filepath.Join(dir, "pool.yml"),
		strings.NewReplacer("127.0.0.1:11211", front, "127.0.0.1:11311", a.address(), "127.0.0.1:11312", b.address()).Replace(pool))
	statsHost, _, _ := strings.Cut(privateAddress(), ":")
	proxy := command(t, dir, "/usr/sbin/nutcracker", "-c", "pool.yml", "-a", statsHost)
	must(t, proxy.Start())
	t.Cleanup(func() { _ = proxy.Wait() }) // the test's end kills it
	eventually(t, "the proxy listens", func() bool {
		c, err := net.Dial("tcp", front)
		return err == nil && c.Close() == nil
	})
	c, want := dial(t, "tcp", front), ""
	for i := range keys {
		c.do(fmt.Sprintf("set hits.%03d 0 0 1\r\n1\r\nincr hits.%03[1]d %[1]d\r\n", i), "STORED", fmt.Sprint(i+1))
		want += fmt.Sprintf("hits.%03d\t%d\n", i, i+1)
	}
	if onA, onB := len(a.dial().items()), len(b.dial().items()); onA == 0 || onB == 0 || onA+onB != keys {
		t.Fatalf("the servers hold %d and %d items", onA, onB)
	}
	servers := "--server=" + a.address() + "," + b.address()
	if got := succeed(t, dir, "range", "get", "--prefix", "hits.", servers); got != want {
		t.Errorf("the merged range is %q", got)
	}
	succeed(t, dir, "range", "set", "--prefix", "hits.", servers, "0")
	for i := range keys {
		c.do(fmt.Sprintf("get hits.%03d\r\n", i), fmt.Sprintf("VALUE hits.%03d 0 1", i), "0", "END")
	}
}
