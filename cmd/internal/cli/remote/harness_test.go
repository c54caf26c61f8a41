package remote_test

import (
	"bufio"
	"context"
	"io"
	"net"
	"os"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/cli"
	"github.com/cairn-kv/cairn/cmd/internal/config"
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

func (r result) expect(t *testing.T, stdout, stderr string) {
	t.Helper()
	if r != (result{stdout, stderr, 0}) {
		t.Errorf("got %+v, want %q and %q", r, stdout, stderr)
	}
}

// asking returns a function that runs cairn against servers.
func asking(t *testing.T, servers ...*server) func(input, args string) result {
	var addresses []string
	for _, s := range servers {
		addresses = append(addresses, s.address())
	}
	return func(input, args string) result {
		return runWithInput(t, input, append(strings.Fields(args), "--server", strings.Join(addresses, ","))...)
	}
}

// server is a store that this process serves.
type server struct {
	t        testing.TB
	listener net.Listener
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
	db, err := store.Open(t.TempDir(), c.Store)
	must(t, err)
	crawler := compaction.NewCrawler(db, hclog.NewNullLogger())
	ctx, stopCrawling := context.WithCancel(t.Context())
	var workers sync.WaitGroup
	workers.Go(func() { crawler.Run(ctx) })
	front, err := protocol.NewServer(db, c.Server)
	must(t, err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	workers.Go(func() { _ = front.Serve(listener) }) // it ends with Shutdown
	t.Cleanup(func() {
		must(t, front.Shutdown(context.WithoutCancel(ctx)))
		stopCrawling()
		workers.Wait()
		must(t, db.Close())
	})
	return &server{t, listener}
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
