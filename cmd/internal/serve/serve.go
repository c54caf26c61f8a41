// Package serve is the life of a server process: it wires the parts together,
// runs them until a signal, and takes them apart in order.
package serve

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/signal"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/cmd/internal/access"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/control"
	"github.com/cairn-kv/cairn/cmd/internal/metrics"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/compaction"
	"github.com/cairn-kv/cairn/protocol"
)

// shutdownGrace is how long a client that has stalled in the middle of a
// request or a reply can delay a shutdown.
const shutdownGrace = 5 * time.Second

// Reported is the exit status of a failure that has been explained already.
type Reported int

func (r Reported) Error() string { return fmt.Sprint("exit status ", int(r)) }

// process is a server's configuration, and what it has set up so far.
type process struct {
	config.Config
	log hclog.Logger

	sockets []socket
	metrics *metrics.Server // nil without --metrics-listen
	pid     pidFile
}

// Run serves until SIGTERM or SIGINT, or until the disk fails. With c.Daemon it
// starts another process to do that, and returns once that one is serving.
func Run(c config.Config, version string, logTo io.Writer) error {
	if c.Daemon && os.Getenv(daemonVariable) == "" {
		return startDaemon(c.Verbosity > 0, logTo)
	}
	log := newLogger(c, logTo)
	c.Store.Logger, c.Server.Logger = log, log
	c.Server.Version = version
	if c.Threads > 0 {
		runtime.GOMAXPROCS(c.Threads)
	}

	// Losing whatever reads the log must not end the server.
	signal.Ignore(syscall.SIGPIPE)
	stopSignals := []os.Signal{syscall.SIGTERM, syscall.SIGINT}
	switch c.Replaces {
	case config.Memcached:
		stopSignals = append(stopSignals, syscall.SIGUSR1)
	case config.Memcachedb:
		stopSignals = append(stopSignals, syscall.SIGQUIT)
	}
	ctx, restoreSignals := signal.NotifyContext(context.Background(), stopSignals...)
	defer restoreSignals()
	// A second signal ends the process at once, which is as safe as kill -9.
	context.AfterFunc(ctx, restoreSignals)

	p := &process{Config: c, log: log}
	err := p.run(ctx)
	if err != nil && c.JSONLogs {
		log.Error("stopped", "error", err.Error())
		return Reported(1)
	}
	return err
}

// prepare reads and checks what it can before anything is bound or opened. Checks
// that are joined do not depend on each other, so one start reports all their failures.
func (p *process) prepare(ctx context.Context) error {
	keeper := access.NewKeeper(p.Access)
	if err := errors.Join(p.shareFiles(), keeper.LoadTLS(), p.prepareArchive()); err != nil {
		return err
	}
	// memcached does all the rest as its user. Its systemd unit counts on that, and
	// leaves root no right to that user's files.
	if p.Replaces == config.Memcached {
		if err := p.dropPrivileges(); err != nil {
			return err
		}
	}
	warning, err := transfer.CheckImported(p.DataDir, p.DBFile, p.Store.LogDir)
	if err != nil {
		return err
	}
	p.warn(warning)
	if err := errors.Join(p.checkAssumedCap(), p.secureClients(ctx, keeper)); err != nil {
		return err
	}
	p.warn(memoryWarning(p.Config, os.DirFS("/")))
	paceCollector(p.Store.Memory)
	return nil
}

// warn keeps a warning until the server announces itself. An empty one is none.
func (p *process) warn(warning string) {
	if warning != "" {
		p.Warnings = append(p.Warnings, warning)
	}
}

func (p *process) run(ctx context.Context) error {
	if err := p.prepare(ctx); err != nil {
		return err
	}
	// Listening comes before opening, so that a port in use leaves no directory behind.
	defer p.closeSockets()
	if err := p.listen(ctx); err != nil {
		return err
	}
	site, err := p.prepareSite(ctx)
	if err != nil {
		return err
	}
	if p.Metrics != "" {
		if p.metrics, err = metrics.Listen(ctx, p.Metrics, p.Pprof, p.log); err != nil {
			return err
		}
		defer p.metrics.Close()
		p.Store.OnSync, p.Server.OnSample = p.metrics.ObserveSync, p.metrics.ObserveCommand
	}
	if err := p.pid.open(p.PIDFile); err != nil {
		if p.Replaces == "" {
			return err
		}
		p.warn(err.Error()) // memcached and memcachedb go on without it
	}
	defer p.pid.remove()
	if p.Replaces != config.Memcached {
		if err := p.dropPrivileges(); err != nil {
			return err
		}
	}
	if site.Join != "" && p.pid.ours { // joining may take long
		if err := p.pid.write(); err != nil {
			return err
		}
	}
	e, err := p.openEngine(ctx, site)
	if errors.Is(err, context.Canceled) {
		p.log.Info("stopped before it was in a group")
		return nil
	}
	if err != nil {
		return err
	}
	p.reloadSiteCredentials(ctx, e.member)
	// After a failure parts of the store may never return, so nothing is waited for.
	done := make(chan error, 1)
	go func() { done <- errors.Join(p.serve(ctx, e), e.Close()) }()
	select {
	case <-e.Failed():
		return e.Err()
	case err = <-done:
	}
	if err == nil {
		p.log.Info("stopped")
	}
	return err
}

// serve takes clients until ctx ends or a listener fails.
func (p *process) serve(ctx context.Context, e engine) error {
	ctx, stop := context.WithCancelCause(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop(nil)

	// The crawler starts first and stops last: a range change may need it to make room.
	crawler := compaction.NewCrawler(e.db, p.log)
	crawler.ScrubEvery = p.ScrubEvery
	crawling, stopCrawling := context.WithCancel(context.WithoutCancel(ctx))
	defer stopCrawling()
	workers.Go(func() { crawler.Run(crawling) })
	p.Server.Compact, p.Server.Checkpoint = crawler.Compact, e.db.TrimLogs
	server, err := protocol.NewServer(e.served, p.Server)
	if err != nil {
		return err
	}
	if owner, err := control.Listen(ctx, p.DataDir, e.db, e.member, p.log); err != nil {
		p.Warnf("cannot back up while running: %v", err)
	} else {
		defer owner.Close()
	}
	if err := p.pid.write(); err != nil {
		return errors.Join(err, server.Shutdown(ctx))
	}
	for _, s := range p.sockets {
		workers.Go(func() { stop(listenerError{s.serve(server)}) })
	}
	p.metrics.SetReady(&metrics.Subject{Server: server, Health: e.Health, Member: e.member})
	p.announce()
	notifySystemd("READY=1", p.log)
	leaveParent(p.Verbosity > 0)

	<-ctx.Done()
	notifySystemd("STOPPING=1", p.log)
	p.metrics.SetReady(nil)
	if e.Err() == nil { // or the last line gives the cause
		p.log.Info("shutting down")
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		p.log.Warn("closed the connections that were still busy", "after", shutdownGrace.String())
	}
	if cause := context.Cause(ctx); errors.As(cause, new(listenerError)) {
		return fmt.Errorf("a listener failed: %w", cause)
	}
	return nil
}

type listenerError struct{ error }

func (p *process) announce() {
	dir, err := filepath.Abs(p.DataDir)
	if err != nil {
		dir = p.DataDir
	}
	p.log.Info("serving", "listen", p.urls(func(net.Addr) bool { return true }), "data", dir, "sync", !p.Store.NoSync, "version", p.Server.Version)
	if p.Replaces == config.Memcached {
		p.log.Info("standing in for memcached: the items outlive a restart", "cap_mib", p.Store.MaxDisk/mib, "evict", p.Store.Evict)
	}
	for _, warning := range p.Warnings {
		p.log.Warn(warning)
	}
	if warning := p.exposure(); warning != "" {
		p.log.Warn(warning, "listen", p.urls(beyondLoopback))
	}
}

func (p *process) exposure() (warning string) {
	exposed := slices.ContainsFunc(p.sockets, func(s socket) bool { return beyondLoopback(s.addr) })
	switch {
	case exposed && !p.Access.Authenticates():
		return "listening beyond loopback with no authentication: whoever can connect can read and change every item"
	case exposed && p.Access.Cert == "":
		return "listening beyond loopback with no TLS: passwords and items cross the network in the clear"
	case p.Pprof && beyondLoopback(p.metrics.Addr):
		return "serving profiles beyond loopback with no authentication"
	}
	return ""
}
