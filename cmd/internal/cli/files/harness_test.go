// These tests run each command in this process. They change its working directory, so none is parallel.

package files_test

import (
	"context"
	"encoding/base64"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"path/filepath"
	"sync"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/spf13/pflag"

	"github.com/cairn-kv/cairn/cmd/internal/cli/clitest"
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
	clitest.Isolate()
	m.Run()
}

func must(t testing.TB, err error) {
	if err != nil {
		t.Helper()
		t.Fatal(err)
	}
}

// succeed runs cairn, and returns its output.
func succeed(t testing.TB, args ...string) string {
	t.Helper()
	r := clitest.Run(t, args...)
	if r.Status != 0 || r.Stderr != "" {
		t.Fatalf("%q gave %+v", args, r)
	}
	return r.Stdout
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
