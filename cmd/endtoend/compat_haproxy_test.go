//go:build compat

package endtoend

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/bradfitz/gomemcache/memcache"
)

// The proxy's configuration is the one in the manual.
func TestCompatHAProxy(t *testing.T) {
	g, front := newGroup(t, "--reads", "consistent", "--metrics-listen", "127.0.0.1:0"), privateAddress()
	page, err := os.ReadFile("../../docs/replication.md")
	must(t, err)
	_, config, _ := strings.Cut(string(page), "```haproxy\n")
	config, _, _ = strings.Cut(config, "```")
	addresses := []string{"127.0.0.1:11211", front}
	for i, s := range g.all {
		_, port, _ := strings.Cut(s.addresses("http")[0], ":")
		addresses = append(addresses, fmt.Sprintf("127.0.0.1:1131%d port 915%[1]d", 1+i), s.address()+" port "+port)
	}
	writeFile(t, filepath.Join(g.dir, "haproxy.cfg"), strings.NewReplacer(addresses...).Replace(config))
	proxy := command(t, g.dir, "/usr/sbin/haproxy", "-db", "-n", "100", "-f", "haproxy.cfg")
	must(t, proxy.Start())
	t.Cleanup(func() { _ = proxy.Wait() }) // the test's end kills it

	c := memcache.New(front)
	c.Timeout = 10 * time.Second
	written := 0
	write := func(n int) {
		for goal := written + n; written < goal; written++ {
			key := fmt.Sprint("k", written)
			eventually(t, key+" is stored", func() bool { return c.Set(&memcache.Item{Key: key, Value: []byte(key)}) == nil })
		}
	}
	reachesLeader := func() bool {
		probe := dial(t, "tcp", front)
		defer func() { _ = probe.Close() }()
		probe.send("stats rep\r\nquit\r\n")
		reply, _ := io.ReadAll(probe.Conn) // the proxy may end the connection
		return strings.Contains(string(reply), "rep_role leader\r\n")
	}
	write(100)
	old := g.leader()
	eventually(t, "new connections go to the leader", reachesLeader)
	old.kill()
	write(100)
	for i := range written {
		var it *memcache.Item
		eventually(t, "a read is answered", func() bool {
			it, err = c.Get(fmt.Sprint("k", i))
			return err == nil || err == memcache.ErrCacheMiss //nolint:errorlint // it is never wrapped
		})
		if err != nil || string(it.Value) != it.Key {
			t.Fatalf("item %d is %+v (%v)", i, it, err)
		}
	}
	eventually(t, "new connections go to the new leader", reachesLeader)
}
