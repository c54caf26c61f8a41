package protocol_test

import (
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"
)

func TestSilentConnectionsAreClosed(t *testing.T) {
	r := newRig(t, func(r *rig) { r.config.IdleTimeout = 50 * time.Millisecond })
	r.dial().expectClosed()

	r = newRig(t, func(r *rig) { r.config.StallTimeout = 50 * time.Millisecond })
	idle := r.dial()
	for _, request := range []string{"get k", "set k 0 0 500000\r\n" + strings.Repeat("v", 100_000)} {
		c := r.dial()
		c.send(request)
		c.expectClosed()
	}
	idle.awaitCount()
	idle.expectStats("", "idle_kicks=2 curr_items=0")
}

func TestClientThatStopsReadingIsDroppedAndItsChangeEnds(t *testing.T) {
	const n = 4000 // a listing of 1 MB, far larger than the socket's buffers
	r := newRig(t, func(r *rig) { r.config.StallTimeout = 50 * time.Millisecond })
	prefix := strings.Repeat("k", 240)
	for i := range n {
		r.put(prefix+keyOf(i), "0")
	}
	c := r.dialThrough(func(c *net.TCPConn) net.Conn {
		if err := c.SetWriteBuffer(16 << 10); err != nil {
			t.Error(err)
		}
		return c
	})
	must(t, c.Conn.(*net.TCPConn).SetReadBuffer(64<<10))
	c.send("rincr 1 1 0 1 k\r\n")
	for other := r.dial(); other.items("get " + prefix + keyOf(n-1) + "\r\n")[0].value != "1"; {
		time.Sleep(time.Millisecond)
	}
	if rest, _ := io.ReadAll(c.reader); strings.HasSuffix(string(rest), "END\r\n") {
		t.Error("the client was never stalled")
	}
}

func TestStalledLargeValuesKeepNobodyWaiting(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for range 30 { // together, more than the budget for large requests
		r.dial().send("set k 0 0 1000000\r\n" + strings.Repeat("v", 70_000))
	}
	r.dial().do(setRequest("k", strings.Repeat("v", 1<<20)), "STORED\r\n")
}

// starvedListener has no file descriptors until it has been asked five times.
type starvedListener struct {
	net.Listener
	attempts *atomic.Int32
}

func (l starvedListener) Accept() (net.Conn, error) {
	if l.attempts.Add(1) <= 5 {
		return nil, syscall.EMFILE
	}
	return l.Listener.Accept()
}

func TestListenerOutlivesALackOfDescriptors(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	l, err := net.Listen("tcp4", "127.0.0.1:0")
	must(t, err)
	start := time.Now()
	r.serving.Go(func() { _ = r.server.Serve(starvedListener{l, new(atomic.Int32)}) }) // it ends with the rig
	r.addresses["tcp"] = l.Addr().String()
	r.dialOn("tcp").do("get k\r\n", "END\r\n")
	if time.Since(start) < (5+10+20+40+80)*time.Millisecond {
		t.Error("the listener retried without a pause")
	}
}

func TestLogin(t *testing.T) {
	t.Parallel()
	r := newRig(t, func(r *rig) {
		r.config.Authenticate = func(user, password []byte) bool { return string(user) == "ada" && string(password) == "two words" }
	})
	r.put("k", "secret")
	text := r.dial()
	text.do("get k\r\nmg k v\r\nstats\r\nflush_all\r\n", strings.Repeat("CLIENT_ERROR unauthenticated\r\n", 4))
	text.do(setRequest("k", "ada wrong"), "CLIENT_ERROR authentication failure\r\n")
	text.do(setRequest("k", "ada two words")+"get k\r\n", "STORED\r\n"+valueReply("k", "secret")+"END\r\n")

	guesser := r.dial()
	guesser.do(strings.Repeat(setRequest("k", "ada guess"), 3)+setRequest("k", "ada two words"), strings.Repeat("CLIENT_ERROR authentication failure\r\n", 3))
	guesser.expectClosed()

	browser := r.dial()
	browser.send("POST / HTTP/1.1\r\n" + setRequest("k", "ada two words"))
	browser.expectClosed()

	binary := r.dial()
	for _, step := range [][2]pkt{
		{{op: 0x20}, {value: "PLAIN"}},
		{{op: 0x21, key: "CRAM-MD5", value: "\x00ada\x00two words"}, {status: 0x20, value: "Auth failure."}},
		{{op: 0x21, key: "PLAIN", value: "ada\x00ada\x00two words"}, {value: "Authenticated"}},
		{{op: 0x00, key: "k"}, {extras: u32(0), value: "secret", cas: 1}},
	} {
		binary.send(step[0].binary())
		if step[1].op = step[0].op; binary.packet() != step[1] {
			t.Fatalf("%v was not answered with %v", step[0], step[1])
		}
	}
	stranger := r.dial()
	stranger.send(pkt{op: 0x18}.binary())
	if p := stranger.packet(); p.status != 0x20 {
		t.Errorf("got %v", p)
	}
	stranger.expectClosed()
	text.awaitCount()
	text.expectStats("", "auth_cmds=6 auth_errors=4 curr_items=1")

	pc, err := net.ListenPacket("udp", "127.0.0.1:0")
	must(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	if err := errors.Join(r.server.ServePacket(pc), r.server.ServeDraft(l)); strings.Count(err.Error(), "cannot authenticate") != 2 {
		t.Errorf("got %v", err)
	}
}
