package store_test

import (
	"bufio"
	"context"
	"fmt"
	"io/fs"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/cockroachdb/pebble/v2/vfs/errorfs"
	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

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
	must(r.t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(r.t, err)
	go func() { _ = server.Serve(l) }() // it ends at Shutdown
	conn, err := net.Dial("tcp", l.Addr().String())
	must(r.t, err)
	must(r.t, conn.SetDeadline(time.Now().Add(time.Minute)))
	r.t.Cleanup(func() {
		must(r.t, conn.Close())
		must(r.t, server.Shutdown(context.Background()))
	})
	replies := bufio.NewReader(conn)
	return func(request string) (first string) {
		_, err := fmt.Fprintf(conn, "%s\r\nmn\r\n", request)
		for line := ""; err == nil && line != "MN\r\n"; {
			if line, err = replies.ReadString('\n'); first == "" {
				first = strings.TrimSpace(line)
			}
		}
		must(r.t, err)
		return first
	}
}

func TestReadErrorIsNeverAMiss(t *testing.T) {
	r := newRig(t, store.Options{})
	r.set("k", "1")
	r.set("l", strings.Repeat("v", 64<<10)) // keeps k out of the block that Open reads
	r.restart()
	var logs logBuffer
	ask := r.serve(hclog.New(&hclog.LoggerOptions{Output: &logs}))
	var table atomic.Value
	r.setHook(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpFileReadAt {
			if calledBy("protocol.") { // and not by Pebble's own work
				table.Store(op.Path)
			}
			return &fs.PathError{Op: "read", Path: op.Path, Err: syscall.EIO}
		}
		return nil
	})
	for _, request := range []string{
		"get k", "gat 0 k", "mg k N5", "me k", "add k 0 0 1\r\n9", "cas k 0 0 1 1\r\n9", "append k 0 0 1\r\n9", "incr k 1", "ma k N0",
		"delete k", "touch k 1", "rget 1 1 0 a", "rincr 1 1 0 1 a", "rdelete 1 1 0 a", "stats cachedump 1 0",
	} {
		if reply := ask(request); !strings.HasPrefix(reply, "SERVER_ERROR") {
			t.Errorf("%q was answered with %q", request, reply)
		}
	}
	if !strings.Contains(logs.String(), fmt.Sprint(table.Load())) {
		t.Errorf("the log does not name %s: %s", table.Load(), &logs)
	}
	r.hook.Store(nil)
	r.expect("k", "1")
}

func TestNoFileDescriptorsIsOnlyADelay(t *testing.T) {
	r := newRig(t, store.Options{})
	var refusals atomic.Int32
	r.setHook(func(op errorfs.Op) error {
		if op.Kind == errorfs.OpCreate && refusals.Add(1)%3 != 0 {
			return syscall.EMFILE
		}
		return nil
	})
	r.set("k", "v")
	must(t, r.FlushMemtable())
	must(t, r.Wait(r.set("k", "w")))
	r.powerCut()
	r.expect("k", "w")
}

func TestClockJumps(t *testing.T) {
	const year = 365 * 24 * time.Hour
	r := newRig(t, store.Options{})
	ask := r.serve(nil)
	expect := func(request, want string) {
		t.Helper()
		if got := ask(request); got != want {
			t.Fatalf("%q was answered with %q, want %q", request, got, want)
		}
	}
	expect("ms lasting 1\r\nv", "HD")
	expect("ms brief 1 T60\r\nv", "HD")
	r.advance(time.Hour)
	expect("mg brief", "EN")
	r.advance(-2 * time.Hour)
	expect("mg brief t l", "HD t3660 l0") // it had not been removed yet

	for _, jump := range []time.Duration{200 * year, -250 * year, 50 * year, -56 * year} {
		r.advance(jump)
		expect("ms new 1 T60\r\nv", "HD")
		expect("mg new t", "HD t60")
		expect("md new", "HD")
		expect("mg new", "EN")
		expect("mg lasting t", "HD t-1")
		r.sweep(nil)
		expect("mg brief", "EN") // the first sweep has removed it
		r.awaitCount()
		expect("stats items", "STAT items:1:number 1")
	}
}

func TestFailedOpenDoesNotWaitForRoomForEver(t *testing.T) {
	t.Parallel()
	var full atomic.Bool
	disk := errorfs.Wrap(vfs.NewMem(), errorfs.InjectorFunc(func(op errorfs.Op) error {
		if full.CompareAndSwap(false, op.Kind == errorfs.OpRename && strings.Contains(op.Path, "FORMAT")) || op.Kind != errorfs.OpCreate {
			return nil
		}
		return syscall.ENOSPC
	}))
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	_, err = store.OpenMember(t.Context(), t.TempDir(), store.Options{Memory: store.MinMemory}.WithFS(disk),
		store.GroupOptions{Address: l.Addr().String(), Listener: l, Jobs: rangeops.Runner{}})
	if err == nil || !strings.Contains(err.Error(), "in no group yet") || !full.Load() {
		t.Errorf("got %v", err)
	}
}
