package protocol_test

import (
	"context"
	"fmt"
	"io"
	"iter"
	"log"
	"net"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

// mapEngine keeps items in memory. It has nothing to wait for, so every Commit
// is 0, and no order, so range commands are refused.
type mapEngine struct {
	mu      sync.Mutex
	items   map[string]*store.Item
	lastCAS uint64
}

func (e *mapEngine) Get(key []byte, dst *store.Item) (store.Commit, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	it := e.items[string(key)]
	if it == nil || !it.Live(e.Now()) {
		return 0, store.ErrNotFound
	}
	dst.CopyFrom(it)
	return 0, nil
}

func (e *mapEngine) Write(c *store.Change, dst *store.Item) (store.Commit, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	old, found := e.items[string(c.Key)]
	if found {
		dst.CopyFrom(old)
	}
	effect, err := c.Apply(dst, found, e.Now())
	switch effect {
	case store.EffectPut:
		e.lastCAS++
		dst.CAS, dst.Written = e.lastCAS, e.Now()
		fallthrough
	case store.EffectAmend:
		kept := new(store.Item)
		kept.CopyFrom(dst)
		e.items[string(c.Key)] = kept
	case store.EffectDelete:
		delete(e.items, string(c.Key))
	case store.EffectNone:
	}
	return 0, err
}

func (e *mapEngine) Flush(at store.Time) (store.Commit, error) {
	if at > e.Now() {
		return 0, store.ErrNotSupported
	}
	e.mu.Lock()
	defer e.mu.Unlock()
	clear(e.items)
	return 0, nil
}

func (e *mapEngine) Stats(group store.StatGroup) iter.Seq2[string, string] {
	e.mu.Lock()
	defer e.mu.Unlock()
	count := strconv.Itoa(len(e.items))
	return func(yield func(name, value string) bool) {
		if group == store.StatsGeneral {
			yield("curr_items", count)
		}
	}
}

func (e *mapEngine) Peek(key []byte, dst *store.Item) (store.Commit, error) { return e.Get(key, dst) }

func (*mapEngine) Wait(store.Commit) error { return nil }
func (*mapEngine) Now() store.Time         { return store.TimeOf(time.Now()) }
func (*mapEngine) ResetStats()             {}
func (*mapEngine) Info() string            { return "map" }
func (*mapEngine) Close() error            { return nil }

// A program can serve its own engine. To serve Cairn's, pass the result of
// store.Open instead.
func Example_ownEngine() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	server, err := protocol.NewServer(&mapEngine{items: map[string]*store.Item{}}, protocol.Config{})
	check(err)
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	check(err)
	stopped := make(chan error)
	go func() { stopped <- server.Serve(listener) }()

	conn, err := net.Dial("tcp", listener.Addr().String())
	check(err)
	_, err = io.WriteString(conn, "set visits 0 0 2\r\n41\r\nincr visits 1\r\ngets visits\r\nrget 1 1 0 a z\r\nquit\r\n")
	check(err)
	replies, err := io.ReadAll(conn)
	check(err)
	check(conn.Close())
	fmt.Print(strings.ReplaceAll(string(replies), "\r", ""))

	check(server.Shutdown(context.Background()))
	fmt.Println(<-stopped)
	// Output:
	// STORED
	// 42
	// VALUE visits 0 2 2
	// 42
	// END
	// SERVER_ERROR not supported by this storage engine
	// server is shut down
}
