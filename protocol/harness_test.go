package protocol_test

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

const (
	// timeout ends a test that would hang. No test depends on its length.
	timeout = time.Minute

	// epoch is the Unix time at which a rig's clock starts.
	epoch = 1_800_000_000
)

// reporter is the part of testing.T that rapid.T has too.
type reporter interface {
	Helper()
	Errorf(format string, args ...any)
	Fatalf(format string, args ...any)
	Cleanup(func())
}

// rig is a server on real Pebble, with a clock that moves only when told to. Tests
// run in parallel, unless they count allocations or depend on a short time limit.
type rig struct {
	t       reporter
	dir     string
	config  protocol.Config
	options store.Options
	wrap    func(*store.DB) store.Engine // if set, stands between server and store
	onDisk  bool                         // the test needs an fsync to take its real time
	millis  atomic.Int64

	collector *collector // if set, it runs whenever the store is open

	db        *store.DB
	server    *protocol.Server
	addresses map[string]string // by network
	serving   sync.WaitGroup
}

func newRig(t reporter, configure ...func(*rig)) *rig {
	t.Helper()
	r := &rig{t: t}
	_, r.onDisk = t.(*testing.B)
	r.millis.Store(epoch * 1000)
	r.options = store.Options{Memory: 32 << 20, Clock: func() time.Time { return time.UnixMilli(r.millis.Load()) }}
	for _, f := range configure {
		f(r)
	}
	r.dir = r.tempDir()
	r.start()
	t.Cleanup(r.stop)
	return r
}

// tempDir returns a directory whose name is short enough for a socket's path. It is in
// memory where there is room: the tests open hundreds of stores, and none cuts the power.
func (r *rig) tempDir() string {
	const memory = "/dev/shm"
	var parent string
	var fs syscall.Statfs_t
	if err := syscall.Statfs(memory, &fs); err == nil && fs.Bavail*uint64(fs.Bsize) >= 2<<30 && !r.onDisk {
		parent = memory
	}
	dir, err := os.MkdirTemp(parent, "cairn")
	must(r.t, err)
	r.t.Cleanup(func() { must(r.t, os.RemoveAll(dir)) })
	return dir
}

func (r *rig) start() {
	r.t.Helper()
	var err error
	r.db, err = store.Open(filepath.Join(r.dir, "data"), r.options)
	must(r.t, err)
	var engine store.Engine = r.db
	if r.wrap != nil {
		engine = r.wrap(r.db)
	}
	r.server, err = protocol.NewServer(engine, r.config)
	must(r.t, err)
	r.addresses = map[string]string{}
	if r.collector != nil {
		r.collector.start(r.t, r.db)
	}
}

// stop closes the connections at once, and then the store.
func (r *rig) stop() {
	r.t.Helper()
	ctx, cancel := context.WithCancel(context.Background())
	cancel()
	_ = r.server.Shutdown(ctx) // it reports the cancellation
	r.serving.Wait()
	if r.collector != nil {
		r.collector.stop()
	}
	must(r.t, r.db.Close())
}

func (r *rig) restart() {
	r.t.Helper()
	r.stop()
	r.start()
}

func (r *rig) advance(d time.Duration) { r.millis.Add(d.Milliseconds()) }

// address returns where the server listens on tcp4, tcp6, unix or udp, or with
// "draft " before one of those, where it speaks the draft.
func (r *rig) address(name string) string {
	r.t.Helper()
	if address, ok := r.addresses[name]; ok {
		return address
	}
	network, draft := strings.CutPrefix(name, "draft ")
	at := map[string]string{"tcp4": "127.0.0.1:0", "tcp6": "[::1]:0", "udp": "127.0.0.1:0", "unix": filepath.Join(r.dir, "a socket")}[network]
	serveStream, servePacket := r.server.Serve, r.server.ServePacket
	if draft {
		serveStream, servePacket = r.server.ServeDraft, r.server.ServeDraftPacket
	}
	var serve func() error
	if network == "udp" {
		pc, err := net.ListenPacket(network, at)
		must(r.t, err)
		at, serve = pc.LocalAddr().String(), func() error { return servePacket(pc) }
	} else {
		l, err := net.Listen(network, at)
		must(r.t, err)
		at, serve = l.Addr().String(), func() error { return serveStream(l) }
	}
	r.serving.Go(func() {
		if err := serve(); !errors.Is(err, protocol.ErrServerClosed) {
			r.t.Errorf("serving %s ended with %v", network, err)
		}
	})
	r.addresses[name] = at
	return at
}

// client speaks raw bytes to a rig.
type client struct {
	t reporter
	net.Conn
	reader *bufio.Reader
}

func (r *rig) dial() *client { return r.dialOn("tcp4") }

func (r *rig) dialOn(network string) *client {
	r.t.Helper()
	conn, err := net.Dial(strings.TrimPrefix(network, "draft "), r.address(network))
	must(r.t, err)
	must(r.t, conn.SetDeadline(time.Now().Add(timeout)))
	r.t.Cleanup(func() { _ = conn.Close() }) // a test may have closed it
	if udp, ok := conn.(*net.UDPConn); ok && network == "udp" {
		conn = newFramedConn(r.t, udp)
	}
	return &client{t: r.t, Conn: conn, reader: bufio.NewReader(conn)}
}

func (c *client) send(request string) {
	c.t.Helper()
	_, err := io.WriteString(c.Conn, request)
	must(c.t, err)
}

func (c *client) read(n int) string {
	p := make([]byte, n)
	if k, err := io.ReadFull(c.reader, p); err != nil {
		c.t.Helper()
		c.t.Fatalf("read %.200q and then %v", p[:k], err)
	}
	return string(p)
}

// line reads a line and drops its "\r\n".
func (c *client) line() string {
	line, err := c.reader.ReadString('\n')
	if err != nil || !strings.HasSuffix(line, "\r\n") {
		c.t.Helper()
		c.t.Fatalf("read %.200q and then %v", line, err)
	}
	return line[:len(line)-2]
}

// expect reads line by line, so that a short wrong reply fails at once.
func (c *client) expect(want string) {
	c.t.Helper()
	for wanted := range strings.Lines(want) {
		if got, err := c.reader.ReadString('\n'); got != wanted {
			c.t.Fatalf("got %.200q (%v), want %.200q", got, err, wanted)
		}
	}
}

func (c *client) do(request, reply string) {
	c.t.Helper()
	c.send(request)
	c.expect(reply)
}

func (c *client) expectClosed() {
	c.t.Helper()
	if rest, err := io.ReadAll(c.reader); len(rest) > 0 || err != nil {
		c.t.Fatalf("want the connection closed, got %.200q and %v", rest, err)
	}
}

func (c *client) closeWrite() {
	c.t.Helper()
	if half, ok := c.Conn.(interface{ CloseWrite() error }); ok {
		must(c.t, half.CloseWrite())
	}
}

func setRequest(key, value string) string {
	return fmt.Sprintf("set %s 0 0 %d\r\n%s\r\n", key, len(value), value)
}

func valueReply(key, value string) string {
	return fmt.Sprintf("VALUE %s 0 %d\r\n%s\r\n", key, len(value), value)
}

func keyOf(i int) string { return fmt.Sprintf("k%06d", i) }

// fill stores a value under the first n keys.
func (r *rig) fill(n int, value string) {
	r.t.Helper()
	for i := range n {
		r.put(keyOf(i), value)
	}
}

// put stores an item behind the server's back, under any key.
func (r *rig) put(key, value string) {
	r.t.Helper()
	_, err := r.db.Write(&store.Change{Op: store.OpSet, Key: []byte(key), Value: []byte(value)}, new(store.Item))
	must(r.t, err)
}

// item is one VALUE of a reply.
type item struct {
	key, value string
	flags      uint32
	cas        uint64
}

// items sends a request and reads VALUEs up to END.
func (c *client) items(request string) (items []item) {
	c.t.Helper()
	c.send(request)
	for line := c.line(); line != "END"; line = c.line() {
		words := strings.Split(line, " ")
		if words[0] != "VALUE" || len(words) < 4 || len(words) > 5 {
			c.t.Fatalf("%q was answered with %q", request, line)
		}
		it := item{key: words[1], flags: uint32(c.number(words[2])), value: c.read(int(c.number(words[3])))}
		if len(words) == 5 {
			it.cas = c.number(words[4])
		}
		c.expect("\r\n")
		items = append(items, it)
	}
	return items
}

func (c *client) number(word string) uint64 {
	c.t.Helper()
	n, err := strconv.ParseUint(word, 10, 64)
	must(c.t, err)
	return n
}

func (c *client) stats(group string) map[string]string {
	c.t.Helper()
	c.send("stats " + group + "\r\n")
	stats := map[string]string{}
	for line := c.line(); line != "END"; line = c.line() {
		words := strings.Split(line, " ")
		if len(words) != 3 || words[0] != "STAT" || words[2] == "" || stats[words[1]] != "" {
			c.t.Fatalf("malformed or repeated statistic %q", line)
		}
		stats[words[1]] = words[2]
	}
	return stats
}

// awaitCount repeats stats, which waits only briefly for the items to be counted. Call it
// before checking curr_items, bytes, or the groups items, slabs and sizes.
func (c *client) awaitCount() {
	c.t.Helper()
	for start := time.Now(); c.stats("")["count_exact"] != "1"; {
		if time.Since(start) > timeout {
			c.t.Fatalf("the items are never counted")
		}
	}
}

// expectStats takes "name=value" words.
func (c *client) expectStats(group, want string) {
	c.t.Helper()
	stats := c.stats(group)
	for pair := range strings.FieldsSeq(want) {
		if name, value, _ := strings.Cut(pair, "="); stats[name] != value {
			c.t.Errorf("%s is %q, want %q", name, stats[name], value)
		}
	}
}

func skipWithoutIPv6(t *testing.T) {
	l, err := net.Listen("tcp6", "[::1]:0")
	if err != nil {
		t.Skip("this machine has no IPv6 loopback:", err)
	}
	must(t, l.Close())
}

func must(t reporter, err error) {
	if err != nil {
		t.Helper()
		t.Fatalf("%v", err)
	}
}
