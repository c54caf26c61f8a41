package client_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"iter"
	"net"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
)

// serve runs a server on address until stop is called or the test ends.
func serve(t *testing.T, dir, address string) (at string, stop func()) {
	db, err := store.Open(dir, store.Options{Memory: store.MinMemory})
	must(t, err)
	server, err := protocol.NewServer(db, protocol.Config{MaxItemSize: 1024})
	must(t, err)
	network := "tcp"
	if strings.Contains(address, "/") {
		network = "unix"
	}
	l, err := net.Listen(network, address)
	must(t, err)
	done := make(chan error)
	go func() { done <- server.Serve(l) }()
	stop = sync.OnceFunc(func() {
		must(t, server.Shutdown(context.Background()))
		is(t, <-done, protocol.ErrServerClosed)
		must(t, db.Close())
	})
	t.Cleanup(stop)
	return l.Addr().String(), stop
}

func connect(t *testing.T) *client.Client {
	address, _ := serve(t, t.TempDir(), "127.0.0.1:0")
	c := client.New(address, client.Options{})
	t.Cleanup(func() { must(t, c.Close()) })
	return c
}

func must(t *testing.T, err error) {
	t.Helper()
	is(t, err, nil)
}

func is(t *testing.T, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got %v, want %v", err, want)
	}
}

func errOf[T any](_ T, err error) error { return err }

func item(key, value string) client.Item { return client.Item{Key: key, Value: []byte(value)} }

func listing(t *testing.T, items iter.Seq2[client.Item, error]) (text string) {
	t.Helper()
	for it, err := range items {
		must(t, err)
		text += fmt.Sprintf("%s=%s ", it.Key, it.Value)
	}
	return strings.TrimSpace(text)
}

func TestSingleKeyCommands(t *testing.T) {
	t.Parallel()
	c, ctx := connect(t), t.Context()
	const k = "any bytes\r\n\x00"
	is(t, errOf(c.Get(ctx, k)), client.ErrNotFound)
	is(t, errOf(c.Replace(ctx, item(k, "x"))), client.ErrNotFound)
	is(t, c.Append(ctx, k, nil), client.ErrNotStored)
	must(t, errOf(c.Add(ctx, client.Item{Key: k, Value: []byte("2"), Flags: 9, TTL: 100 * 24 * time.Hour})))
	is(t, errOf(c.Add(ctx, item(k, "x"))), client.ErrExists)
	must(t, c.Append(ctx, k, []byte("3")))
	must(t, c.Prepend(ctx, k, []byte("1")))
	must(t, errOf(c.Increment(ctx, k, 10)))
	if n, err := c.Decrement(ctx, k, 3); n != 130 || err != nil {
		t.Fatalf("counted to %d: %v", n, err)
	}
	it, err := c.GetAndTouch(ctx, k, time.Hour)
	if err != nil || it.Key != k || string(it.Value) != "130" || it.Flags != 9 {
		t.Fatalf("got %+v and %v", it, err)
	}
	it.Value = []byte("text")
	must(t, errOf(c.CompareAndSwap(ctx, it)))
	is(t, errOf(c.CompareAndSwap(ctx, it)), client.ErrExists)
	is(t, errOf(c.CompareAndSwap(ctx, item(k, "no version"))), client.ErrExists)
	is(t, errOf(c.Increment(ctx, k, 1)), client.ErrNotNumber)
	is(t, errOf(c.Increment(ctx, "missing", 1)), client.ErrNotFound)
	is(t, errOf(c.Set(ctx, item(k, strings.Repeat("v", 1025)))), client.ErrTooLarge)
	is(t, errOf(c.Get(ctx, "")), client.ErrBadKey)
	must(t, c.Touch(ctx, k, -time.Second))
	is(t, c.Delete(ctx, k), client.ErrNotFound)
	must(t, c.Flush(ctx, 0))

	stats, err := c.Stats(ctx, "")
	if version, _ := c.Version(ctx); err != nil || stats["total_connections"] != "1" || version != "1.6.18" {
		t.Errorf("version %q, %s connections, %v", version, stats["total_connections"], err)
	}
}

func TestGetMultiFromManyGoroutines(t *testing.T) {
	t.Parallel()
	c := connect(t)
	var keys []string
	for i := range 600 {
		if keys = append(keys, fmt.Sprint(i)); i%2 == 0 {
			must(t, errOf(c.Set(t.Context(), item(keys[i], keys[i]))))
		}
	}
	var group sync.WaitGroup
	for range 12 {
		group.Go(func() {
			if items, err := c.GetMulti(t.Context(), keys...); err != nil || len(items) != 300 || string(items["598"].Value) != "598" {
				t.Errorf("got %d items and %v", len(items), err)
			}
		})
	}
	group.Wait()
}

func TestRanges(t *testing.T) {
	t.Parallel()
	c, ctx := connect(t), t.Context()
	for _, it := range []client.Item{item("a", "1"), item("a\xff", "2"), item("a\xff\xff", "x"), item("b", "3")} {
		must(t, errOf(c.Set(ctx, it)))
	}
	expect := func(items iter.Seq2[client.Item, error], want string) {
		t.Helper()
		if got := listing(t, items); got != want {
			t.Fatalf("got %q, want %q", got, want)
		}
	}
	expect(c.RangeGet(ctx, client.Prefix("a\xff")), "a\xff=2 a\xff\xff=x")
	expect(c.RangeGet(ctx, client.Range{Start: "a", ExcludeStart: true, End: strings.Repeat("z", 250), Limit: 1}), "a\xff=2")

	change := c.RangeIncrement(client.Range{End: "b", IncludeEnd: true}, 10)
	expect(change.Items(ctx), "a=11 a\xff=12 b=13")
	if s := change.Summary(); s != (client.Summary{Changed: 3, Skipped: 1}) {
		t.Errorf("got %+v", s)
	}
	all := client.Range{}
	for _, change := range []*client.Change{
		c.RangeDecrement(all, 1), c.RangeDelete(client.Prefix("a\xff")), c.RangeSet(client.Prefix("b"), []byte("v"), 0, 0),
		c.RangeAppend(all, []byte(">")), c.RangePrepend(all, []byte("<")),
	} {
		must(t, errOf(change.Run(ctx)))
	}
	// Leaving a loop early must not leave responses for the next call.
	for _, err := range c.RangeGet(ctx, all) {
		must(t, err)
		break
	}
	expect(c.RangeGet(ctx, all), "a=<10> b=<v>")
}

func TestClientOutlivesARestart(t *testing.T) {
	dir := t.TempDir()
	t.Chdir(dir)
	_, stop := serve(t, dir, "./socket")
	c := client.New("./socket", client.Options{})
	must(t, errOf(c.Set(t.Context(), item("k", "v"))))
	stop()
	serve(t, dir, "./socket")
	must(t, errOf(c.Get(t.Context(), "k")))
	must(t, c.Close())
	is(t, errOf(c.Get(t.Context(), "k")), client.ErrClosed)
}

// mock calls answer with the connection once a request has arrived.
func mock(t *testing.T, answer func(net.Conn)) *client.Client {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { must(t, l.Close()) })
	go func() {
		if conn, err := l.Accept(); err == nil {
			if _, err := io.ReadFull(conn, make([]byte, 25)); err == nil {
				answer(conn)
			}
			_ = conn.Close() // the client has its answer
		}
	}()
	return client.New(l.Addr().String(), client.Options{})
}

func TestContextEndsACall(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	c := mock(t, func(conn net.Conn) {
		cancel()
		_, _ = io.Copy(io.Discard, conn) // until the client hangs up
	})
	is(t, errOf(c.Get(ctx, "k")), context.Canceled)
}

func TestStrangeAnswersAreNamed(t *testing.T) {
	t.Parallel()
	for answer, want := range map[string]string{
		"":                                    "closed the connection",
		"ERROR Too many open connections\r\n": "Too many open connections",
		"\x81" + strings.Repeat("\xff", 23):   "impossible",
	} {
		c := mock(t, func(conn net.Conn) { _, _ = io.WriteString(conn, answer) })
		if _, err := c.Get(t.Context(), "k"); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v", answer, err)
		}
	}
}

func TestRangeOnAServerThatHasNone(t *testing.T) {
	t.Parallel()
	c := mock(t, func(conn net.Conn) {
		_, _ = io.WriteString(conn, "\x81\x10"+strings.Repeat("\x00", 22)) // no statistics
		_, _ = io.ReadFull(conn, make([]byte, 7))                          // the rest of the request
	})
	is(t, errOf(c.RangeDelete(client.Range{}).Run(t.Context())), client.ErrNotCairn)
}
