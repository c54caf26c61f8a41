// These tests run each command in this process. They change its working directory, so none is parallel.

package files_test

import (
	"bufio"
	"context"
	"encoding/base64"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/cli"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/control"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/compaction"
	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

// timeout ends a wait that would hang a test. No test depends on its length.
const timeout = 2 * time.Minute

func TestMain(m *testing.M) {
	for _, entry := range os.Environ() {
		if name, _, _ := strings.Cut(entry, "="); strings.HasPrefix(name, "CAIRN_") {
			_ = os.Unsetenv(name) // the name is valid
		}
	}
	_ = os.Setenv(config.ServerVariable, "./no-socket") // so that no test can reach the default port
	_ = os.Setenv("GOGC", "100")                        // so that a start which is refused leaves the collector alone
	m.Run()
}

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// result is how a program ended.
type result struct {
	stdout, stderr string
	status         int
}

// expectFailure checks for an exit status and one line that holds want.
func (r result) expectFailure(t testing.TB, status int, want string) {
	t.Helper()
	if r.status != status || strings.Count(r.stderr, "\n") != 1 || !strings.HasPrefix(r.stderr, "cairn: ") || !strings.Contains(r.stderr, want) {
		t.Errorf("got status %d and %q, want status %d and one line with %q", r.status, r.stderr, status, want)
	}
}

// runWithInput runs a command line in this process.
func runWithInput(_ testing.TB, input string, args ...string) result {
	var stdout, stderr strings.Builder
	status := cli.Main("1.2.3", append([]string{"cairn"}, args...), strings.NewReader(input), &stdout, &stderr)
	return result{stdout.String(), stderr.String(), status}
}

func run(t testing.TB, args ...string) result { return runWithInput(t, "", args...) }

// succeed runs cairn, and returns its output.
func succeed(t testing.TB, args ...string) string {
	t.Helper()
	r := run(t, args...)
	if r.status != 0 || r.stderr != "" {
		t.Fatalf("%q gave %+v", args, r)
	}
	return r.stdout
}

// server is a store that this process serves.
type server struct {
	t        testing.TB
	listener net.Listener
	stop     func()
}

func (s *server) address() string { return s.listener.Addr().String() }

// start takes the server's flags for the store and the protocol. It always listens on a free port.
func start(t testing.TB, args ...string) *server {
	t.Helper()
	flags := pflag.NewFlagSet("cairn", pflag.ContinueOnError)
	config.AddFlags(flags)
	must(t, flags.Parse(args))
	c, err := config.Load(flags, "cairn")
	must(t, err)
	_, err = transfer.CheckImported(c.DataDir, c.DBFile, c.Store.LogDir)
	must(t, err)
	db, err := store.Open(c.DataDir, c.Store)
	must(t, err)
	crawler := compaction.NewCrawler(db, hclog.NewNullLogger())
	crawler.ScrubEvery = c.ScrubEvery
	owner, err := control.Listen(t.Context(), c.DataDir, db, nil, hclog.NewNullLogger())
	must(t, err)
	ctx, stopCrawling := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	workers.Go(func() { crawler.Run(ctx) })
	front, err := protocol.NewServer(db, c.Server)
	must(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	workers.Go(func() { _ = front.Serve(listener) }) // it ends with Shutdown
	stop := sync.OnceFunc(func() {
		must(t, front.Shutdown(context.WithoutCancel(ctx)))
		owner.Close()
		stopCrawling()
		workers.Wait()
		must(t, db.Close())
	})
	t.Cleanup(stop)
	return &server{t, listener, stop}
}

type client struct {
	t testing.TB
	net.Conn
	*bufio.Reader
}

func (s *server) dial() *client {
	conn, err := net.Dial("tcp", s.address())
	must(s.t, err)
	must(s.t, conn.SetDeadline(time.Now().Add(timeout)))
	s.t.Cleanup(func() { _ = conn.Close() }) // the server may be gone
	return &client{s.t, conn, bufio.NewReader(conn)}
}

func (c *client) send(request string) {
	c.t.Helper()
	_, err := io.WriteString(c.Conn, request)
	must(c.t, err)
}

func (c *client) line() string {
	c.t.Helper()
	line, err := c.ReadString('\n')
	must(c.t, err)
	return strings.TrimSuffix(line, "\r\n")
}

func (c *client) do(request string, reply ...string) {
	c.t.Helper()
	c.send(request)
	for _, want := range reply {
		if got := c.line(); got != want {
			c.t.Fatalf("%.60q was answered with %.60q, want %.60q", request, got, want)
		}
	}
}

// eventually waits for something that the server does in its own time.
func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(timeout * 3 / 4); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
	}
}

// items returns every item. Values must be single lines.
func (c *client) items() map[string]string {
	c.t.Helper()
	c.send("rget 1 1 0 !\r\n")
	items := map[string]string{}
	for line := c.line(); line != "END"; line = c.line() {
		items[strings.Fields(line)[1]] = c.line()
	}
	return items
}

func (c *client) stats(group string) map[string]string {
	c.t.Helper()
	c.send("stats " + group + "\r\n")
	stats := map[string]string{}
	for line := c.line(); line != "END"; line = c.line() {
		words := strings.Fields(line)
		stats[words[1]] = words[2]
	}
	return stats
}

func (c *client) stat(name string) int64 {
	c.t.Helper()
	n, err := strconv.ParseInt(c.stats("")[name], 10, 64)
	must(c.t, err)
	return n
}

// fill stores a value under n keys that begin with prefix.
func (c *client) fill(prefix string, n int, value string) {
	c.t.Helper()
	w := bufio.NewWriter(c.Conn)
	for i := range n {
		_, err := fmt.Fprintf(w, "set %s%07d 0 0 %d noreply\r\n%s\r\n", prefix, i, len(value), value)
		must(c.t, err)
	}
	must(c.t, w.Flush())
	c.do("mn\r\n", "MN")
}

func writeFile(t testing.TB, path, content string) {
	must(t, os.WriteFile(path, []byte(content), 0o600))
}

func readFile(t testing.TB, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content)
}

func contentOf(t *testing.T, dir string) map[string]string {
	files := map[string]string{}
	must(t, filepath.Walk(dir, func(path string, info os.FileInfo, err error) error {
		if err == nil {
			files[path] = fmt.Sprint(info.Size(), info.ModTime())
		}
		return err
	}))
	return files
}

// seed moves the test to a directory with a stopped store of n items in cairn-data, and returns those.
func seed(t *testing.T, n uint32) map[string]string {
	t.Chdir(t.TempDir())
	db, err := store.Open("cairn-data", store.Options{NoSync: true})
	must(t, err)
	items := map[string]string{}
	random, noise := rand.NewChaCha8([32]byte{}), make([]byte, 375)
	for i := range n {
		_, _ = random.Read(noise) // it cannot fail
		key, value := fmt.Sprintf("k%08x", i*2654435761), base64.StdEncoding.EncodeToString(noise)
		items[key] = value
		_, err := db.Write(&store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(value)}, new(store.Item))
		must(t, err)
	}
	must(t, db.Close())
	return items
}

func largestFile(t *testing.T, pattern string) (largest string) {
	paths, err := filepath.Glob(pattern)
	must(t, err)
	size := int64(-1)
	for _, path := range paths {
		info, err := os.Stat(path)
		must(t, err)
		if info.Size() > size {
			largest, size = path, info.Size()
		}
	}
	return largest
}

func flip(t *testing.T, path string) {
	content, err := os.ReadFile(path)
	must(t, err)
	content[len(content)/2] ^= 1
	must(t, os.WriteFile(path, content, 0o600))
}
