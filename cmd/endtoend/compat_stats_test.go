//go:build compat

package endtoend

import (
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// Debian has no package of the exporter.
const exporterPackage = "github.com/prometheus/memcached_exporter/cmd/memcached_exporter@v0.18.0"

// startPeer runs another program until the test ends, and returns once it listens at address.
func startPeer(t *testing.T, address, program string, args ...string) {
	t.Helper()
	cmd := command(t, t.TempDir(), program, args...)
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's end kills it
	eventually(t, program+" listens", func() bool {
		c, err := net.Dial("tcp", address)
		return err == nil && c.Close() == nil
	})
}

func TestCompatPrometheusExporter(t *testing.T) {
	dir, address := t.TempDir(), privateAddress()
	install := exec.CommandContext(t.Context(), "go", "install", exporterPackage)
	install.Env = append(os.Environ(), "GOBIN="+dir)
	if output, err := install.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	s := start(t, dir)
	s.dial().do("set a 0 0 3\r\none\r\nset b 0 0 3\r\ntwo\r\nmg a\r\nmg c\r\n", "STORED", "STORED", "HD", "EN")
	s.dial().awaitCount()
	startPeer(t, address, filepath.Join(dir, "memcached_exporter"), "--memcached.address", s.address(), "--memcached.timeout", "1m", "--web.listen-address", address)
	response, err := http.Get("http://" + address + "/metrics")
	must(t, err)
	page, err := io.ReadAll(response.Body)
	must(t, err)
	must(t, response.Body.Close())
	if response.StatusCode != http.StatusOK {
		t.Fatalf("got %s: %s", response.Status, page)
	}
	for _, want := range []string{
		`up 1`, `current_items 2`, `current_bytes 8`, `slab_current_items{slab="1"} 2`, `slab_mem_requested_bytes{slab="1"} 8`,
		`commands_total{command="set",status="hit"} 2`, `commands_total{command="get",status="hit"} 1`, `commands_total{command="get",status="miss"} 1`,
	} {
		if !strings.Contains(string(page), "\nmemcached_"+want+"\n") {
			t.Errorf("the metrics lack memcached_%s", want)
		}
	}
}

func TestCompatStatisticsHaveMemcachedsNames(t *testing.T) {
	address := privateAddress()
	host, port, err := net.SplitHostPort(address)
	must(t, err)
	startPeer(t, address, "memcached", "-u", "root", "-l", host, "-p", port, "-U", "0") // only root heeds -u
	theirs, ours := dial(t, "tcp", address), start(t, t.TempDir()).dial()
	theirs.do("set a 0 0 1\r\nv\r\n", "STORED")
	ours.do("set a 0 0 1\r\nv\r\n", "STORED")
	ours.awaitCount()
	for _, group := range []string{"", "settings", "items", "slabs"} {
		want, got := theirs.stats(group), ours.stats(group)
		if len(want) == 0 {
			t.Errorf("memcached has no stats %s", group)
		}
		for name := range want {
			// Those of TLS and the proxy depend on how memcached was built.
			if got[name] == "" && !strings.HasPrefix(name, "ssl_") && !strings.HasPrefix(name, "proxy_") {
				t.Errorf("stats %s lacks %s", group, name)
			}
		}
	}
}
