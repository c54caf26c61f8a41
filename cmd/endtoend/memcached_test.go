package endtoend

import (
	"crypto/tls"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"testing"
)

// named returns a symbolic link to cairn.
func named(t testing.TB, name string) string {
	link := filepath.Join(t.TempDir(), name)
	must(t, os.Symlink(binary, link))
	return link
}

func TestUnderTheNameMemcached(t *testing.T) {
	t.Parallel()
	dir, memcached := t.TempDir(), named(t, "memcached")
	writeFile(t, dir+"/extstore", "memcached's")
	args := strings.Fields("-l 127.0.0.1 -p -1 -m 16 -C -F -R 40 -W -P missing/pid -o modern,ext_path=extstore:64m")
	s := launch(t, command(t, dir, memcached, args...))
	c := s.dial()
	c.do("set k 0 0 1\r\nv\r\nflush_all\r\nwatch\r\n", "STORED", "CLIENT_ERROR flush_all not allowed", "ERROR")
	if settings := c.stats("settings"); settings["evictions"] != "on" || settings["maxconns"] != "1024" {
		t.Errorf("the settings are %v", settings)
	}
	s.kill()
	for _, want := range []string{"data=" + dir + "/extstore.cairn", "cap_mib=64", "no effect: -C -R -o modern", "pid file"} {
		if strings.Count(s.logs(), want) != 1 {
			t.Errorf("the log should have %q once: %s", want, s.logs())
		}
	}

	s = launch(t, command(t, dir, memcached, args...))
	c = s.dial()
	c.do("get k\r\n", "VALUE k 0 1", "v", "END")
	level := "memcached " + c.stats("")["version"] + " "
	s.signal(syscall.SIGUSR1)
	if s.wait() != 0 || readFile(t, dir+"/extstore") != "memcached's" {
		t.Errorf("it did not stop cleanly, or changed memcached's file: %s", s.logs())
	}
	for _, flag := range []string{"-V", "-h"} {
		if r := runCommand(t, command(t, dir, memcached, flag)); r.status != 0 || !strings.HasPrefix(r.stdout, level) {
			t.Errorf("%s gave %+v", flag, r)
		}
	}
	runCommand(t, command(t, dir, memcached, append(args, "-X")...)).expectFailure(t, 2, "-X: this cannot be honoured")
	if r := runCommand(t, command(t, dir, memcached, "check", "extstore.cairn")); r.status != 0 {
		t.Errorf("a command gave %+v", r)
	}
}

func TestMemcachedsTLSOptions(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	roots := certify(t, dir, "server")
	s := launch(t, command(t, dir, named(t, "memcached"),
		strings.Fields("-l 127.0.0.1 -p -1 -H data -Z -o ssl_chain_cert=server.pem,ssl_key=server.key,ssl_min_version=3")...))
	c, err := s.dialTLS(roots)
	must(t, err)
	c.do("get k\r\n", "END")
	if tls.Client(s.dial().Conn, &tls.Config{RootCAs: roots, ServerName: "127.0.0.1", MaxVersion: tls.VersionTLS12}).Handshake() == nil {
		t.Error("TLS 1.2 was taken")
	}
}

func TestDefaultCapEvictsNoLargerStore(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	start(t, dir, "-H", "data").stop()
	if r := runCommand(t, command(t, dir, "fallocate", "-l", "330m", "data/pebble/filler")); r.status != 0 {
		t.Skipf("cannot allocate a large file: %+v", r)
	}
	runCommand(t, command(t, dir, named(t, "memcached"), "-l", "127.0.0.1", "-p", "-1", "-H", "data", "-o", "modern")).expectFailure(t, 1, "default cap of 256 MiB would evict")
}

func TestDaemonKeepsItsName(t *testing.T) {
	if runtime.GOOS != "linux" {
		t.Skip("it reads /proc")
	}
	t.Parallel()
	for name, stop := range map[string]syscall.Signal{"memcached": syscall.SIGTERM, "memcachedb": syscall.SIGQUIT} {
		dir := t.TempDir()
		r := runCommand(t, command(t, dir, named(t, name), strings.Fields("-d -l 127.0.0.1 -p -1 -U off -H data -P pid stray")...))
		if r.status != 0 {
			t.Fatalf("%+v", r)
		}
		pid, err := strconv.Atoi(strings.TrimSpace(readFile(t, dir+"/pid")))
		must(t, err)
		if got := readFile(t, fmt.Sprintf("/proc/%d/comm", pid)); got != name+"\n" || !regexp.MustCompile(`ignoring .?"stray`).MatchString(r.stderr) {
			t.Errorf("%s is named %q, and logged %s", name, got, r.stderr)
		}
		must(t, syscall.Kill(pid, stop))
		eventually(t, "the daemon has removed its pid file", func() bool { _, err := os.Stat(dir + "/pid"); return err != nil })
	}
}
