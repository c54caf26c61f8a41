// Package command is what requests mean and how they are counted, once for all
// dialects. A dialect parses a request, calls its connection's [Session], and
// prints the outcome, which is one of package store's or of this package's
// errors.
package command

import (
	"context"
	"iter"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// ProtocolVersion is the answer to "version": the level of the protocol, not
// Cairn's release. Clients parse it to choose features, and anything but three
// bare numbers breaks some.
const ProtocolVersion = "1.6.18"

// Settings are the parts of a server's configuration that commands obey or report.
type Settings struct {
	MaxItemSize    int
	MaxConns       int
	RangeLimit     uint64
	Wildcard       []byte
	DisableFlush   bool
	IdleTimeout    time.Duration
	TLS, Passwords bool
	Memcachedb     bool
	Version        string
	Logger         hclog.Logger

	Compact, Checkpoint func(context.Context) error
	OnSample            func(command string, took time.Duration)
}

// Service is the state that a server's sessions share.
type Service struct {
	Settings
	engine    store.Engine
	member    *store.Member // nil unless the engine is one; an engine that wraps one may have its own Get and Write
	queues    *sync.Pool
	evicts    func() bool
	endpoints func() iter.Seq[Endpoint]
	started   store.Time
	counters  counterSet
	prefixes  prefixTable
	reader    rangeops.Reader
	verbosity atomic.Uint32
	failures  rate.Sometimes // a damaged table may fail every request
	memlimits rate.Sometimes // a client may send cache_memlimit without pause

	// Work that outlives a request ends with life.
	life       context.Context
	stop       context.CancelFunc
	background sync.WaitGroup
	runner     rangeops.Runner
}

// NewService returns a Service on engine. endpoints lists the server's open sockets.
func NewService(engine store.Engine, settings Settings, endpoints func() iter.Seq[Endpoint]) *Service {
	s := &Service{Settings: settings, engine: engine, endpoints: endpoints, started: engine.Now()}
	s.member, _ = engine.(*store.Member)
	s.queues = newQueuePool()
	s.evicts = sync.OnceValue(func() bool { return s.settingsStats().value("evictions") == "on" })
	s.failures.First, s.failures.Interval = 10, time.Second
	s.memlimits.First, s.memlimits.Interval = 10, time.Second
	s.life, s.stop = context.WithCancel(context.Background())
	s.runner = rangeops.Runner{Logger: settings.Logger, Background: &s.background}
	switch {
	case settings.Logger.IsTrace():
		s.verbosity.Store(2)
	case settings.Logger.IsDebug():
		s.verbosity.Store(1)
	}
	return s
}

// Interrupt ends the long work that can be left unfinished.
func (s *Service) Interrupt() { s.stop() }

// Wait returns once interrupted work has ended. No session may be running.
func (s *Service) Wait() { s.background.Wait() }

// Now is the engine's time.
func (s *Service) Now() store.Time { return s.engine.Now() }

// SetVerbosity sets the log level: 0 is info, 1 debug, and more is trace.
func (s *Service) SetVerbosity(level uint32) {
	levels := [...]hclog.Level{hclog.Info, hclog.Debug, hclog.Trace}
	level = min(level, uint32(len(levels)-1))
	s.verbosity.Store(level)
	s.Logger.SetLevel(levels[level])
}

// Tracing reports whether each request is to be logged.
func (s *Service) Tracing() bool { return s.verbosity.Load() >= 2 }

// Expiry converts a request's exptime: 0 is never, a negative one has passed,
// up to 30 days is seconds from now, and more is Unix time. To memcachedb they
// all mean never.
func (s *Service) Expiry(exptime int64) store.Time {
	const (
		maxRelative = 30 * 24 * 60 * 60
		maxAbsolute = 1 << 40 // far beyond any clock, and far from overflow
	)
	switch {
	case exptime == 0, s.Memcachedb:
		return store.Never
	case exptime < 0:
		return store.Expired
	case exptime <= maxRelative:
		return s.Now() + store.Time(exptime)*store.Second
	}
	return store.Time(min(exptime, maxAbsolute)) * store.Second
}
