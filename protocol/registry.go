package protocol

import (
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cairn-kv/cairn/protocol/internal/command"
)

var errTooManyConns = errors.New("too many open connections")

// socket is a listener or a connection, as Shutdown and the statistics see it.
type socket struct {
	id            uint64
	local, remote net.Addr // remote is nil for a listener
	draft         bool
	closer        io.Closer
	interrupt     func() // wakes its goroutine, to notice a shutdown

	waiting atomic.Bool
	active  atomic.Int64 // when it last received something, on the registry's clock
}

// registry tracks a server's sockets and the goroutines that serve them.
type registry struct {
	born      time.Time
	stop      chan struct{} // closed by shutdown
	stoppedAt atomic.Int64  // when, on the registry's clock; 0 before
	running   sync.WaitGroup

	mu       sync.Mutex
	sockets  map[*socket]struct{}
	lastID   uint64
	conns    int
	maxConns int
}

func newRegistry(maxConns int) registry {
	return registry{born: time.Now(), stop: make(chan struct{}), sockets: map[*socket]struct{}{}, maxConns: maxConns}
}

// clock is the monotonic time since the server was made. It is never 0.
func (r *registry) clock() time.Duration { return time.Since(r.born) + 1 }

func (r *registry) stopping() bool { return r.stoppedAt.Load() != 0 }

// stoppingFor reports whether a shutdown began more than d ago.
func (r *registry) stoppingFor(d time.Duration) bool {
	at := time.Duration(r.stoppedAt.Load())
	return at != 0 && r.clock() > at+d
}

// add registers a socket. On success the caller must call finish.
func (r *registry) add(s *socket) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.stopping() {
		return ErrServerClosed
	}
	if s.remote != nil {
		if r.conns >= r.maxConns {
			return errTooManyConns
		}
		r.conns++
	}
	r.lastID++
	s.id = r.lastID
	s.active.Store(int64(r.clock()))
	r.sockets[s] = struct{}{}
	r.running.Add(1)
	return nil
}

// remove frees a socket's place. A connection does that before it closes, so
// that a client which sees the close can reconnect at once.
func (r *registry) remove(s *socket) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if _, ok := r.sockets[s]; ok && s.remote != nil {
		r.conns--
	}
	delete(r.sockets, s)
}

func (r *registry) finish(s *socket) {
	r.remove(s)
	r.running.Done()
}

// list returns the sockets, oldest first.
func (r *registry) list() []*socket {
	r.mu.Lock()
	sockets := slices.Collect(maps.Keys(r.sockets))
	r.mu.Unlock()
	slices.SortFunc(sockets, func(a, b *socket) int { return cmp.Compare(a.id, b.id) })
	return sockets
}

func (r *registry) endpoints() (all []command.Endpoint) {
	for _, s := range r.list() {
		active := time.Duration(s.active.Load())
		all = append(all, command.Endpoint{ID: s.id, Local: s.local, Remote: s.remote, Draft: s.draft, Waiting: s.waiting.Load(), Idle: r.clock() - active})
	}
	return all
}

func (r *registry) shutdown(ctx context.Context) error {
	r.mu.Lock()
	if r.stoppedAt.CompareAndSwap(0, int64(r.clock())) {
		close(r.stop)
	}
	r.mu.Unlock()
	for _, s := range r.list() {
		s.interrupt()
	}
	cancel := context.AfterFunc(ctx, func() {
		for _, s := range r.list() {
			closeQuietly(s.closer)
		}
	})
	r.running.Wait()
	if !cancel() {
		return ctx.Err()
	}
	return nil
}

// closeQuietly closes a socket that may already be closed or broken. Nothing
// can be done about either.
func closeQuietly(c io.Closer) { _ = c.Close() }
