// Package command is what requests mean and how they are counted, once for all
// dialects. A dialect parses a request, calls its connection's [Session], and
// prints the outcome, which is one of package store's or of this package's
// errors.
package command

import (
	"context"
	"crypto/tls"
	"encoding/binary"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/cairn-kv/cairn/protocol/internal/packet"
	"github.com/cairn-kv/cairn/protocol/internal/stream"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// ProtocolVersion is the answer to "version": the level of the protocol, not
// Cairn's release. Clients parse it to choose features, and anything but three
// bare numbers breaks some.
const ProtocolVersion = "1.6.18"

// Settings is protocol.Config, which documents it. The fields are the same, so one converts to the other.
type Settings struct {
	MaxItemSize, MaxConns     int
	IdleTimeout, StallTimeout time.Duration
	TLS                       *tls.Config
	Authenticate              func(user, password []byte) bool
	ReadOnly                  func(user []byte) bool
	Wildcard                  string
	RangeLimit                uint64
	DisableFlush, Memcachedb  bool
	Compact, Checkpoint       func(context.Context) error
	OnSample                  func(command string, took time.Duration)
	Version                   string
	Logger                    hclog.Logger
}

// Service is the state that a server's sessions share.
type Service struct {
	Settings
	Counts *Counters // for events that belong to no session

	engine    store.Engine
	member    *store.Member // nil unless the engine is one; an engine that wraps one may have its own Get and Write
	pool      *stream.Pool
	queues    sync.Pool
	evicts    func() bool
	endpoints func() []Endpoint
	started   store.Time
	counters  counterSet
	prefixes  prefixTable
	reader    rangeops.Reader
	verbosity atomic.Uint32
	failures  rate.Sometimes // a damaged table may fail every request
	memlimits rate.Sometimes // a client may send cache_memlimit without pause

	// Work that outlives a request runs in Background, and ends with ctx. Interrupt cancels ctx.
	Background sync.WaitGroup
	Interrupt  context.CancelFunc
	ctx        context.Context
	runner     rangeops.Runner
}

// NewService returns a Service on engine, after finishing the range changes that a crash interrupted. Those that
// cannot be finished now, as on a full disk, go on in the background. endpoints lists the server's open sockets.
func NewService(engine store.Engine, settings Settings, endpoints func() []Endpoint) *Service {
	s := &Service{Settings: settings, engine: engine, pool: stream.NewPool(), endpoints: endpoints, started: engine.Now()}
	s.member, _ = engine.(*store.Member)
	s.prefixes.reset()
	s.Counts = s.counters.pick()
	s.queues.New = func() any { return &queue{bytes: make([]byte, 0, queueBytes)} }
	s.evicts = sync.OnceValue(func() bool { return s.settingsStats().value("evictions") == "on" })
	s.failures.First, s.failures.Interval = 10, time.Second
	s.memlimits.First, s.memlimits.Interval = 10, time.Second
	s.ctx, s.Interrupt = context.WithCancel(context.Background())
	s.runner = rangeops.Runner{Logger: settings.Logger, Background: &s.Background}
	switch {
	case settings.Logger.IsTrace():
		s.verbosity.Store(2)
	case settings.Logger.IsDebug():
		s.verbosity.Store(1)
	}
	if ordered, ok := engine.(store.Ordered); ok {
		s.runner.Resume(s.ctx, ordered)
	}
	return s
}

// Now is the engine's time.
func (s *Service) Now() store.Time { return s.engine.Now() }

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

// ExpiryAt reads the 32-bit exptime of the binary dialects. Empty extras stand for 0.
func (s *Service) ExpiryAt(extras []byte) store.Time {
	if len(extras) == 0 {
		return store.Never
	}
	return s.Expiry(int64(binary.BigEndian.Uint32(extras)))
}

// ParseItem reads the extras that both binary dialects give a set: the flags and the expiry.
func (s *Service) ParseItem(c *store.Change, extras []byte) {
	c.Flags, c.Expiry = binary.BigEndian.Uint32(extras), s.ExpiryAt(extras[4:])
}

// ParseCounter reads the extras of an increment: the delta, and the value and expiry of an item to create.
func (s *Service) ParseCounter(c *store.Change, extras []byte) {
	c.Delta, c.Initial = binary.BigEndian.Uint64(extras), binary.BigEndian.Uint64(extras[8:])
	c.Create = binary.BigEndian.Uint32(extras[16:]) != packet.NoCreate
	c.CreateExpiry = s.ExpiryAt(extras[16:])
}
