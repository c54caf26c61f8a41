package store_test

import (
	"bufio"
	"context"
	"fmt"
	"maps"
	"net"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/storetest"
	"github.com/cairn-kv/cairn/store/internal/testhook"
)

// rig adds the helpers of this package's tests to the shared one.
type rig struct{ *storetest.Rig }

func newRig(t *testing.T, options store.Options) *rig { return &rig{storetest.NewRig(t, options)} }

// newRigInDir uses the real disk, on which much data costs the race detector far less. It cannot restart.
func newRigInDir(t *testing.T, dir string, options store.Options) *rig {
	t.Helper()
	r := &rig{&storetest.Rig{T: t}}
	r.Millis.Store(int64(fixtureTime))
	options.Clock = func() time.Time { return time.UnixMilli(r.Millis.Load()) }
	testhook.Of(&options).Parts = &r.Parts
	var err error
	r.DB, err = store.Open(dir, options)
	must(t, err)
	t.Cleanup(func() { must(t, r.Close()) })
	return r
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func statOf(e store.Engine, name string) int64 {
	n, _ := strconv.ParseInt(maps.Collect(e.Stats(store.StatsGeneral))[name], 10, 64)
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

// awaitCount is for a small store. The statistics wait only briefly for its count.
func (r *rig) awaitCount() {
	r.T.Helper()
	storetest.Await(r.T, "the items are counted", func() bool { return statOf(r, "count_exact") == 1 })
}

func (r *rig) sweep(evict func(store.Candidate) bool) (total store.Piece) {
	r.T.Helper()
	s := r.NewSweep()
	s.Evict = evict
	for total.More = true; total.More; {
		piece, err := s.Next()
		must(r.T, err)
		total.Live, total.Dead, total.More = total.Live+piece.Live, total.Dead+piece.Dead, piece.More
	}
	return total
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
