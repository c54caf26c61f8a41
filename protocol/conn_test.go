package protocol_test

import (
	"context"
	"errors"
	"io"
	"net"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/cairn-kv/cairn/store"
)

func TestPipelinedSetsShareAFewFsyncs(t *testing.T) {
	c := newRig(t, func(r *rig) { r.onDisk = true }).dial()
	var requests strings.Builder
	for i := range 1000 {
		requests.WriteString(setRequest(keyOf(i), strings.Repeat("v", 100)))
	}
	c.do(requests.String(), strings.Repeat("STORED\r\n", 1000))
	// One per read from the socket, and on a slow machine one per 25 ms.
	syncs := c.number(c.stats("")["commit_syncs"])
	t.Logf("%d fsyncs", syncs)
	if syncs == 0 || syncs > 25 {
		t.Errorf("1,000 sets took %d fsyncs", syncs)
	}
}

// faultyDisk is an engine whose commits fail while broken is set.
type faultyDisk struct {
	*store.DB
	broken *atomic.Bool
}

func (e faultyDisk) Wait(c store.Commit) error {
	if e.broken.Load() && c != 0 {
		return errors.New("disk\r\nfailed")
	}
	return e.DB.Wait(c)
}

func TestRepliesToAFailedCommitAreNeverSent(t *testing.T) {
	t.Parallel()
	var broken atomic.Bool
	broken.Store(true)
	r := newRig(t, func(r *rig) { r.wrap = func(db *store.DB) store.Engine { return faultyDisk{db, &broken} } })
	r.put("large", strings.Repeat("v", 200_000))
	for _, request := range []string{
		setRequest("k", "1"), "get k\r\n", "get large\r\n", "add k 0 0 1\r\n1\r\n", "incr k 1\r\n", "gat 5 k\r\n",
		"delete k\r\n", "get k\r\n", "set k 0 0 1 noreply\r\n1\r\nversion\r\n", "flush_all 100\r\n",
	} {
		c := r.dial()
		c.send(request)
		c.expectClosed()
	}
	r.dial().do("rget 1 1 0 a\r\nrincr 1 1 0 1 a\r\n", strings.Repeat("SERVER_ERROR disk  failed\r\n", 2))

	udp := r.dialOn("udp")
	udp.send(setRequest("k", "1"))
	udp.do("version\r\n", "VERSION 1.6.18\r\n")
}

func TestLargeValues(t *testing.T) {
	t.Parallel()
	c := newRig(t).dial()
	for _, size := range []int{4 << 10, 64<<10 - 1, 64 << 10, 64<<10 + 1, 1 << 20} {
		value := strings.Repeat("0123456\n", size)[:size]
		c.do(setRequest("a", "x")+setRequest("k", value)+"get a k a\r\n", "STORED\r\nSTORED\r\n"+valueReply("a", "x"))
		if want := valueReply("k", value); c.read(len(want)) != want {
			t.Fatalf("a value of %d bytes came back changed", size)
		}
		c.expect(valueReply("a", "x") + "END\r\n")
	}
	c.do(setRequest("a", strings.Repeat("v", 1<<20+1))+"get a\r\n",
		"SERVER_ERROR object too large for cache\r\n"+valueReply("a", "x")+"END\r\n")
}

func TestHugeValueIsRefusedBeforeItArrives(t *testing.T) {
	t.Parallel()
	newRig(t).dial().do("set k 0 0 2000000000\r\n", "SERVER_ERROR object too large for cache\r\n")
}

func TestLongLinesOfKeys(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.fill(10_000, "v")
	c := r.dial()
	var keys, reply strings.Builder
	for i := range 10_000 {
		keys.WriteString(" " + keyOf(i))
		reply.WriteString(valueReply(keyOf(i), "v"))
	}
	c.do("get"+keys.String()+"\r\n", reply.String()+"END\r\n")
	c.do("gat 0"+keys.String()+"\r\n", reply.String()+"END\r\n")

	// Past 4 MiB a get is served in pieces, wherever the cut falls in a key.
	first, last := valueReply(keyOf(0), "v"), valueReply(keyOf(1), "v")
	for _, cut := range []int{0, 3, 7, 8} {
		gap := strings.Repeat(" ", 4<<20-len(" "+keyOf(0))-cut)
		c.do("get "+keyOf(0)+gap+keyOf(1)+"\r\n", first+last+"END\r\n")
	}
	gap := strings.Repeat(" ", 4<<20)
	c.do("get "+keyOf(0)+gap+strings.Repeat("k", 5<<20)+"\r\n", first+"CLIENT_ERROR bad command line format\r\n")
	c.do("gat -1 "+keyOf(0)+gap+keyOf(1)+"\r\n", "CLIENT_ERROR line too long\r\n")
	c.do("get "+keyOf(0)+"\r\n", first+"END\r\n")
}

func TestListingsLeaveOutKeysThatWouldBreakALine(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	for _, key := range []string{"a b", "a\rb", "a\nb", "a\x00b", "z"} {
		r.put(key, "1")
	}
	c := r.dial()
	c.do("rget 1 1 1 a\r\n", valueReply("z", "1")+"END\r\n")
	c.do("rincr 1 1 0 1 a\r\n", "VALUE z 0 1 10\r\n2\r\nEND\r\n")
	c.expectStats("", "range_changed=5")
}

func TestConnectionLimit(t *testing.T) {
	r := newRig(t, func(r *rig) { r.config.MaxConns = 2 })
	first, second := r.dial(), r.dial()
	first.do("get k\r\n", "END\r\n")
	second.do("get k\r\n", "END\r\n")
	third := r.dial()
	third.expect("ERROR Too many open connections\r\n")
	third.expectClosed()

	first.send("quit\r\n")
	first.expectClosed()
	r.dial().expectStats("", "curr_connections=2 total_connections=3 rejected_connections=1")
}

func TestRangeChangeOutlivesItsClient(t *testing.T) {
	t.Parallel()
	const n = 5000
	r := newRig(t)
	r.fill(n, "0")
	c := r.dial()
	c.send("rincr 1 1 0 1 k\r\n")
	c.line()
	must(t, c.Conn.(*net.TCPConn).SetLinger(0))
	must(t, c.Close())
	r.restart()
	items := r.dial().items("rget 1 1 0 k\r\n")
	for _, it := range items {
		if it.value != "1" || len(items) != n {
			t.Fatalf("%s, one of %d items, is %s", it.key, len(items), it.value)
		}
	}
}

func TestShutdownFinishesRequestsInFlight(t *testing.T) {
	r := newRig(t)
	idle, busy := r.dial(), r.dial()
	idle.do("get k\r\n", "END\r\n")
	busy.do("get k\r\nset k 0 0 5\r\nhe", "END\r\n")
	done := make(chan error)
	go func() { done <- r.server.Shutdown(t.Context()) }()

	idle.expectClosed()
	busy.do("llo\r\n", "STORED\r\n")
	busy.expectClosed()
	must(t, <-done)
	r.restart()
	r.dial().do("get k\r\n", valueReply("k", "hello")+"END\r\n")
}

func TestStalledClientsDelayNeitherOthersNorShutdown(t *testing.T) {
	t.Parallel()
	r := newRig(t)
	r.fill(40, strings.Repeat("v", 1<<20))
	sender, reader := r.dial(), r.dial()
	sender.do("get x\r\nset k 0 0 5\r\nhe", "END\r\n")
	reader.send("rget 1 1 0 k\r\n")
	reader.line() // and no more

	if n := len(r.dial().items("rdelete 1 1 0 k\r\n")); n != 40 {
		t.Errorf("deleted %d items", n)
	}
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if err := r.server.Shutdown(ctx); !errors.Is(err, context.Canceled) {
		t.Errorf("Shutdown returned %v", err)
	}
	if n, _ := io.Copy(io.Discard, reader.reader); n >= 40<<20 {
		t.Error("the reader was never stalled")
	}
}

// changingLeaders is an engine whose first write is lost with its leader, as a group's can be.
type changingLeaders struct {
	store.Engine
	writes store.Commit
}

func (e *changingLeaders) Write(*store.Change, *store.Item) (store.Commit, error) {
	e.writes++
	return e.writes<<42 + 1, nil
}

func (e *changingLeaders) Wait(c store.Commit) error {
	if c == 1<<42+1 {
		return store.ErrUnconfirmed
	}
	return nil
}

func TestLaterWriteDoesNotAcknowledgeALostOne(t *testing.T) {
	t.Parallel()
	c := newRig(t, func(r *rig) { r.wrap = func(db *store.DB) store.Engine { return &changingLeaders{Engine: db} } }).dial()
	c.send(setRequest("lost", "v") + setRequest("made", "v") + "quit\r\n")
	if reply, _ := io.ReadAll(c.Conn); len(reply) > 0 {
		t.Errorf("the reply is %q", reply)
	}
}
