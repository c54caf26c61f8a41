package protocol

import (
	"context"
	"errors"
	"iter"
	"net"
	"time"

	"github.com/cairn-kv/cairn/protocol/internal/command"
	"github.com/cairn-kv/cairn/store"
)

// ErrServerClosed is returned by the Serve methods after Shutdown.
var ErrServerClosed = errors.New("server is shut down")

// Server answers memcache clients. Its methods may be called concurrently.
type Server struct {
	config  Config
	service *command.Service
	sockets registry
	closing chan struct{} // holds a token for each connection that is closing in the background
}

// NewServer returns a server for engine, after finishing any range change
// that a crash interrupted. The caller closes the engine after Shutdown.
func NewServer(engine store.Engine, config Config) (*Server, error) {
	if err := config.check(); err != nil {
		return nil, err
	}
	config.setDefaults()
	s := &Server{config: config, sockets: newRegistry(config.MaxConns), closing: make(chan struct{}, maxClosing)}
	s.service = command.NewService(engine, command.Settings(config), s.sockets.endpoints)
	return s, nil
}

// Serve answers the connections that arrive on l, until Shutdown or until l
// is closed. It closes l, and always returns an error.
func (s *Server) Serve(l net.Listener) error { return s.serve(l, false) }

// ServeDraft is Serve for the binary draft of 2007. That shares its magic byte
// with today's binary protocol, so it needs a listener of its own.
func (s *Server) ServeDraft(l net.Listener) error { return s.serve(l, true) }

func (s *Server) serve(l net.Listener, draft bool) error {
	defer closeQuietly(l)
	if draft && s.config.authenticates() {
		return errCannotAuthenticate
	}
	entry := &socket{draft: draft, local: l.Addr(), closer: l, interrupt: func() { closeQuietly(l) }}
	if err := s.sockets.add(entry); err != nil {
		return err
	}
	defer s.sockets.finish(entry)
	return s.keepListening(l.Addr(), func() error {
		c, err := l.Accept()
		if err == nil {
			s.accept(c, draft)
		}
		return err
	})
}

// keepListening repeats a listener's work until it is closed. Other failures, such as
// running out of file descriptors, are temporary, so it backs off and tries again.
func (s *Server) keepListening(addr net.Addr, work func() error) error {
	const minPause, maxPause = 5 * time.Millisecond, time.Second
	pause := minPause
	for {
		err := work()
		switch {
		case s.sockets.stopping():
			return ErrServerClosed
		case err == nil:
			pause = minPause
			continue
		case errors.Is(err, net.ErrClosed):
			return err
		}
		s.config.Logger.Warn("listener failed, retrying", "address", addr.String(), "error", err, "in", pause)
		select {
		case <-time.After(pause):
		case <-s.sockets.stop:
		}
		pause = min(2*pause, maxPause)
	}
}

// Shutdown stops listening, lets each connection finish the requests that it
// has sent, and closes it. When ctx ends it closes the remaining ones at once,
// and will return ctx's error. Either way it returns only when the server has
// stopped using the engine, which includes finishing any range change.
func (s *Server) Shutdown(ctx context.Context) error {
	s.service.Interrupt()
	err := s.sockets.shutdown(ctx)
	s.service.Background.Wait() // no session is left to add to it
	return err
}

// Stats yields what "stats <group>" answers.
func (s *Server) Stats(group string) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		stats, _ := s.service.Stats(group) // an unknown group is empty
		for _, stat := range stats {
			if !yield(stat.Name, stat.Value) {
				return
			}
		}
	}
}
