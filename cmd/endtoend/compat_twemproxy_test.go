//go:build compat

package endtoend

import (
	"fmt"
	"maps"
	"net"
	"path/filepath"
	"strings"
	"testing"
)

// shardingGuide returns the code blocks of the manual that are in a language, with other addresses.
func shardingGuide(t *testing.T, language string, addresses *strings.Replacer) (blocks []string) {
	for _, rest := range strings.Split(readFile(t, "../../docs/sharding.md"), "```"+language+"\n")[1:] {
		block, _, _ := strings.Cut(rest, "```")
		blocks = append(blocks, addresses.Replace(block))
	}
	return blocks
}

func startTwemproxy(t *testing.T, dir, front, pool string) (stop func()) {
	writeFile(t, filepath.Join(dir, "pool.yml"), pool)
	statsHost, _, _ := strings.Cut(privateAddress(), ":")
	proxy := command(t, dir, "/usr/sbin/nutcracker", "-c", "pool.yml", "-a", statsHost)
	must(t, proxy.Start())
	stop = func() { _, _ = proxy.Process.Kill(), proxy.Wait() } // it may have ended already
	t.Cleanup(stop)
	eventually(t, "the proxy listens", func() bool {
		c, err := net.Dial("tcp", front)
		return err == nil && c.Close() == nil
	})
	return stop
}

// The proxy's configuration is the one in the manual.
func TestCompatTwemproxy(t *testing.T) {
	const keys = 200
	dir, front := t.TempDir(), privateAddress()
	a, b := start(t, dir, "-H", "a"), start(t, dir, "-H", "b")
	addresses := strings.NewReplacer("127.0.0.1:11211", front, "127.0.0.1:11311", a.address(), "127.0.0.1:11312", b.address())
	startTwemproxy(t, dir, front, shardingGuide(t, "yaml", addresses)[0])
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

	// Neither a key that the proxy cannot carry nor a value that breaks its connection stops the others.
	source := start(t, dir, "-H", "source", "-I", "32m")
	source.dial().fill("more", keys, "v")
	source.dial().do("ms YSBi 1 b\r\nx\r\nset more0000100! 0 0 20000000\r\n"+strings.Repeat("x", 20e6)+"\r\n", "HD", "STORED")
	r := run(t, dir, "import", "--from", source.address(), "--to", front)
	for _, want := range []string{`not imported: "a b"`, `not imported: "more0000100!"`, "imported only 200 items", "; 2 more"} {
		if r.status != 1 || !strings.Contains(r.stderr, want) {
			t.Errorf("import gave %+v, without %q", r, want)
		}
	}
	if got := len(a.dial().items()) + len(b.dial().items()); got != 2*keys {
		t.Errorf("the servers hold %d items", got)
	}
}

// The steps are the manual's.
func TestCompatAddingAShard(t *testing.T) {
	const keys = 3000
	dir, front := t.TempDir(), privateAddress()
	a, b, added := start(t, dir, "-H", "shard1"), start(t, dir, "-H", "shard2"), start(t, dir, "-H", "shard3")
	addresses := strings.NewReplacer("127.0.0.1:11211", front, "127.0.0.1:11311", a.address(), "127.0.0.1:11312", b.address(), "127.0.0.1:11313", added.address())
	pools := shardingGuide(t, "yaml", addresses)
	stop := startTwemproxy(t, dir, front, pools[0])
	c, values := dial(t, "tcp", front), map[string]string{}
	exptime := func(i int) int64 { return []int64{0, 2140000000, 4102444800}[i%3] }
	set := func(i int, value string) {
		c.do(fmt.Sprintf("set k%04d %[1]d %d %d\r\n%s\r\n", i, exptime(i), len(value), value), "STORED")
		values[fmt.Sprintf("k%04d", i)] = value
	}
	for i := range keys {
		set(i, "old")
	}
	stop()
	startTwemproxy(t, dir, front, pools[0]+"    "+strings.TrimSpace(pools[1])+"\n")
	c = dial(t, "tcp", front)
	for i := 0; i < keys; i += 10 { // a client that was let back in early
		set(i, "newer")
	}

	steps := 0
	for _, block := range shardingGuide(t, "sh", addresses) {
		if !strings.Contains(block, "--move") && !strings.Contains(block, "uniq -d") {
			continue
		}
		for range 2 { // each can be repeated
			cmd := command(t, dir, "sh", "-ec", block)
			cmd.Env = append(cmd.Env, "PATH="+filepath.Dir(binary)+":/usr/bin:/bin")
			if r := runCommand(t, cmd); r.status != 0 || r.stderr != "" || strings.Contains(block, "uniq") && r.stdout != "" {
				t.Fatalf("%s gave %+v", block, r)
			}
		}
		steps++
	}

	held, count := map[string]string{}, 0
	for _, s := range []*server{a, b, added} {
		items := s.dial().items()
		maps.Copy(held, items)
		if len(items) < keys/5 {
			t.Errorf("a shard has only %d items", len(items))
		}
		count += len(items)
	}
	if steps != 2 || count != keys || !maps.Equal(held, values) {
		t.Fatalf("after %d steps the shards hold %d items, or wrong values", steps, count)
	}
	dumps := succeed(t, dir, "dump", "-H", "shard1") + succeed(t, dir, "dump", "-H", "shard2") + succeed(t, dir, "dump", "-H", "shard3")
	for i := range keys {
		key := fmt.Sprintf("k%04d", i)
		c.do("get "+key+"\r\n", fmt.Sprintf("VALUE %s %d %d", key, i, len(values[key])), values[key], "END")
		if !strings.Contains(dumps, fmt.Sprintf("=%s %d %d ", key, i, 1000*exptime(i))) {
			t.Fatalf("%s has lost its expiry", key)
		}
	}
}
