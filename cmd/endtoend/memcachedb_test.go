package endtoend

import (
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func sample(t testing.TB, name string) string {
	path, err := filepath.Abs("testdata/memcachedb/" + name)
	must(t, err)
	return path
}

// startAsMemcachedb runs the binary under that name, on loopback.
func startAsMemcachedb(t *testing.T, dir string, args ...string) *server {
	link := filepath.Join(t.TempDir(), "memcachedb")
	must(t, os.Symlink(binary, link))
	return launch(t, command(t, dir, link, append([]string{"-l127.0.0.1", "-p-1", "-H", dir}, args...)...))
}

func (c *client) expectExactly(request, reply string) {
	c.t.Helper()
	c.send(request + "mn\r\n")
	got := make([]byte, len(reply)+len("MN\r\n"))
	if _, err := io.ReadFull(c.Reader, got); err != nil || string(got) != reply+"MN\r\n" {
		c.t.Fatalf("%q was answered with %.300q (%v), want %.300q", request, got, err, reply)
	}
}

func TestMemcachedbTranscript(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := startAsMemcachedb(t, dir, "-Nm64", "-A4096", "-E")
	c := s.dial()
	for line := range strings.Lines(readFile(t, sample(t, "transcript.jsonl"))) {
		var step struct{ Send, Reply string }
		must(t, json.Unmarshal([]byte(line), &step))
		if step.Send == "" {
			// Where memcachedb was given time, ask whether the item would ever expire.
			c.do("mg ttl t\r\n", "HD t-1")
			continue
		}
		c.expectExactly(step.Send, step.Reply)
	}
	c.do("rget 1 1 0 c\r\n", "VALUE c 0 1", "C")

	got := fmt.Sprint(s.dial().stats("bdb"))
	for _, want := range []string{"env_home:" + dir + " ", "log_home:" + dir + " ", "cache_size:0/67108864/1", "txn_nosync:1", "db_type:pebble"} {
		if !strings.Contains(got, want) {
			t.Errorf("stats bdb lacks %s: %s", want, got)
		}
	}
	eventually(t, "the tuning flags are mentioned", func() bool { return strings.Contains(s.logs(), "have no effect: -A -E") })
}

// expectSampleItems checks a data directory against items.jsonl.
func expectSampleItems(t *testing.T, dir string) {
	t.Helper()
	var all, page string
	pageSize := 0
	for line := range strings.Lines(readFile(t, sample(t, "items.jsonl"))) {
		var it struct {
			Key   string `json:"key_hex"`
			Value string `json:"value_hex"`
			Flags uint32
		}
		must(t, json.Unmarshal([]byte(line), &it))
		key, _ := hex.DecodeString(it.Key)
		value, _ := hex.DecodeString(it.Value)
		reply := fmt.Sprintf("VALUE %s %d %d\r\n%s\r\n", key, it.Flags, len(value), value)
		all += reply
		if pageSize < 100 {
			page += reply
			pageSize++
		}
	}
	s := startAsMemcachedb(t, dir, "-I", "1k") // less than the largest value
	s.dial().expectExactly("rget ! ~ 0 0 100\r\n", page+"END\r\n")
	s.dial().expectExactly("rget 1 1 0 \x00\r\n", all+"END\r\n")
	s.stop()
}
