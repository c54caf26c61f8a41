package faults_test

import (
	"bufio"
	"context"
	"fmt"
	"maps"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/storetest"
)

// rig adds the helpers of this package's tests to the shared one.
type rig struct{ *storetest.Rig }

func newRig(t *testing.T, options store.Options) *rig { return &rig{storetest.NewRig(t, options)} }

func newClosedRig(t *testing.T, options store.Options) *rig {
	return &rig{storetest.NewClosedRig(t, options)}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// stopTimer keeps the log from syncing writes that nobody waits for.
func (r *rig) stopTimer() { r.Commits.Log.(*commit.Local).StopTimer() }

// ageExposure makes the oldest unsynced write seem as old as NoSync allows.
func (r *rig) ageExposure() { r.Commits.Log.(*commit.Local).Age(commit.MaxExposure) }

func (r *rig) stat(name string) (n int) {
	_, err := fmt.Sscan(maps.Collect(r.Stats(store.StatsGeneral))[name], &n)
	must(r.T, err)
	return n
}

func (r *rig) expectStats(group store.StatGroup, want map[string]string) {
	r.T.Helper()
	got := maps.Collect(r.Stats(group))
	for name, value := range want {
		if got[name] != value {
			r.T.Errorf("stat %s is %q, want %q", name, got[name], value)
		}
	}
}

func (r *rig) sweep(evict func(store.Candidate) bool) {
	r.T.Helper()
	s := r.NewSweep()
	s.Evict = evict
	for more := true; more; {
		piece, err := s.Next()
		must(r.T, err)
		more = piece.More
	}
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (b *logBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.String()
}

// serve returns a function that sends a request and returns the first line of its reply.
func (r *rig) serve(log hclog.Logger) func(string) string {
	server, err := protocol.NewServer(r.DB, protocol.Config{Logger: log})
	must(r.T, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(r.T, err)
	go func() { _ = server.Serve(l) }() // it ends at Shutdown
	conn, err := net.Dial("tcp", l.Addr().String())
	must(r.T, err)
	must(r.T, conn.SetDeadline(time.Now().Add(time.Minute)))
	r.T.Cleanup(func() {
		must(r.T, conn.Close())
		must(r.T, server.Shutdown(context.Background()))
	})
	replies := bufio.NewReader(conn)
	return func(request string) (first string) {
		_, err := fmt.Fprintf(conn, "%s\r\nmn\r\n", request)
		for line := ""; err == nil && line != "MN\r\n"; {
			line, err = replies.ReadString('\n')
			if first == "" {
				first = strings.TrimSpace(line)
			}
		}
		must(r.T, err)
		return first
	}
}

// site adds the helpers of this package's tests to the shared one.
type site struct {
	*storetest.Site
	disk *watchedDisk
}

func newSite(t *testing.T, join *site) *site {
	if join != nil {
		return &site{storetest.NewSite(t, join.disk.throughCache(), join.Site, false), join.disk}
	}
	disk := &watchedDisk{FS: vfs.Default}
	return &site{storetest.NewSite(t, disk.throughCache(), nil, false), disk}
}

func (s *site) set(key, value string) {
	s.T.Helper()
	_, err := s.Apply(setChange(key, value))
	must(s.T, err)
}

func setChange(key, value string) store.Change {
	return store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(value)}
}
