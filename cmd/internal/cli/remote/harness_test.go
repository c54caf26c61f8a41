package remote_test

import (
	"context"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/cli/clitest"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/compaction"
	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

// timeout ends a wait that would hang a test. No test depends on its length.
const timeout = 2 * time.Minute

func TestMain(m *testing.M) {
	clitest.Isolate()
	m.Run()
}

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

func expect(t *testing.T, r clitest.Result, stdout, stderr string) {
	t.Helper()
	if r != (clitest.Result{Stdout: stdout, Stderr: stderr}) {
		t.Errorf("got %+v, want %q and %q", r, stdout, stderr)
	}
}

// asking returns a function that runs cairn against servers.
func asking(t *testing.T, servers ...*server) func(input, args string) clitest.Result {
	var addresses []string
	for _, s := range servers {
		addresses = append(addresses, s.address())
	}
	return func(input, args string) clitest.Result {
		return clitest.RunWithInput(t, input, append(strings.Fields(args), "--server", strings.Join(addresses, ","))...)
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

func (s *server) dial() *clitest.Client { return clitest.Dial(s.t, s.address(), timeout) }

// eventually waits for something that the server does in its own time.
func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(timeout * 3 / 4); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until", what)
		}
	}
}
