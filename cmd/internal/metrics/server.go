// Package metrics serves a server's statistics to Prometheus, and its health to
// whatever supervises it. docs/operations.md and docs/stats.md list the metrics.
package metrics

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/pprof"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"

	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

// maxConns keeps this listener from using up the file descriptors.
const maxConns = 24

// Subject is the server that is watched.
type Subject struct {
	Server *protocol.Server
	Health func() error  // returns why clients should not come here, or nil
	Member *store.Member // nil on a single server, which always leads
}

// Server is the HTTP listener.
type Server struct {
	Addr net.Addr // where it listens

	http    http.Server
	subject atomic.Pointer[Subject]

	commands       *prometheus.HistogramVec
	syncs, batches prometheus.Histogram
}

// Listen starts serving. The server is not ready until SetReady.
func Listen(ctx context.Context, address string, withPprof bool, log hclog.Logger) (*Server, error) {
	l, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf("--metrics-listen: %w", err)
	}
	seconds := prometheus.ExponentialBuckets(16e-6, 2, 19) // to 4 s
	s := &Server{
		Addr: l.Addr(),
		commands: prometheus.NewHistogramVec(prometheus.HistogramOpts{
			Name: "cairn_command_duration_seconds", Buckets: seconds,
			Help: "Time from starting a command to sending its reply, for about one command in 64.",
		}, []string{"command"}),
		syncs: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "cairn_fsync_duration_seconds", Help: "Time of each fsync of the write-ahead log.", Buckets: seconds,
		}),
		batches: prometheus.NewHistogram(prometheus.HistogramOpts{
			Name: "cairn_commit_batch_size", Help: "Writes made durable by each fsync.", Buckets: prometheus.ExponentialBuckets(1, 2, 15),
		}),
	}
	for _, command := range []string{"get", "set", "delete", "incr", "decr", "touch", "range_get", "range_change"} {
		s.commands.WithLabelValues(command) // so that each is there from the start
	}
	registry := prometheus.NewRegistry()
	registry.MustRegister(s.commands, s.syncs, s.batches, s,
		collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))

	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{MaxRequestsInFlight: 8}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { answer(w, nil) })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) { answer(w, s.check(false)) })
	mux.HandleFunc("GET /leaderz", func(w http.ResponseWriter, _ *http.Request) { answer(w, s.check(true)) })
	if withPprof {
		mux.HandleFunc("/debug/pprof/", pprof.Index)
		mux.HandleFunc("/debug/pprof/profile", pprof.Profile)
		mux.HandleFunc("/debug/pprof/symbol", pprof.Symbol)
		mux.HandleFunc("/debug/pprof/trace", pprof.Trace)
	}
	s.http = http.Server{
		Handler: mux, ErrorLog: log.StandardLogger(&hclog.StandardLoggerOptions{ForceLevel: hclog.Warn}),
		ReadHeaderTimeout: 5 * time.Second, IdleTimeout: 5 * time.Second, MaxHeaderBytes: 16 << 10,
	}
	go func() { _ = s.http.Serve(netutil.LimitListener(l, maxConns)) }() // it retries what can be retried, and ends at Close
	return s, nil
}

// check returns why clients should not come here, or nil.
func (s *Server) check(mustLead bool) error {
	subject := s.subject.Load()
	if subject == nil {
		return errors.New("starting or stopping")
	}
	err := subject.Health()
	if err == nil && mustLead && subject.Member != nil && !subject.Member.Leads() {
		return errors.New("not the leader")
	}
	return err
}

func answer(w http.ResponseWriter, err error) {
	if err != nil {
		http.Error(w, err.Error(), http.StatusServiceUnavailable)
		return
	}
	_, _ = io.WriteString(w, "ok\n") // the status is the answer
}

// Close stops serving.
func (s *Server) Close() { _ = s.http.Close() }

// SetReady says which server is taking clients, or with nil that none is. It may be called on a nil Server.
func (s *Server) SetReady(subject *Subject) {
	if s != nil {
		s.subject.Store(subject)
	}
}

// ObserveCommand is a protocol.Config.OnSample.
func (s *Server) ObserveCommand(command string, took time.Duration) {
	s.commands.WithLabelValues(command).Observe(took.Seconds())
}

// ObserveSync is a store.Options.OnSync.
func (s *Server) ObserveSync(took time.Duration, effects int) {
	s.syncs.Observe(took.Seconds())
	s.batches.Observe(float64(effects))
}
