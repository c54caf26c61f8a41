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
	"strings"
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

// Run serves until SIGTERM or SIGINT, or until the disk fails. With c.Daemon it
// starts another process to do that, and returns once that one is serving.
func Run(c config.Config, version string, logTo io.Writer) error {
	if c.Daemon && os.Getenv(daemonVariable) == "" {
		return startDaemon(c.Verbosity > 0, logTo)
	}
	log := newLogger(c, logTo)
	c.Store.Logger, c.Server.Logger, c.Server.Version = log, log, version
	if c.Threads > 0 {
		runtime.GOMAXPROCS(c.Threads)
	}

	// Losing whatever reads the log must not end the server.
	signal.Ignore(syscall.SIGPIPE)
	ctx, restoreSignals := signal.NotifyContext(context.Background(), stopSignals(c)...)
	defer restoreSignals()
	// A second signal ends the process at once, which is as safe as kill -9.
	context.AfterFunc(ctx, restoreSignals)

	err := run(ctx, c, log)
	if err != nil && c.JSONLogs {
		log.Error("stopped", "error", err.Error())
		return Reported(1)
	}
	return err
}

func stopSignals(c config.Config) []os.Signal {
	own := map[string][]os.Signal{config.Memcached: {syscall.SIGUSR1}, config.Memcachedb: {syscall.SIGQUIT}}
	return append(own[c.Replaces], syscall.SIGTERM, syscall.SIGINT)
}

func run(ctx context.Context, c config.Config, log hclog.Logger) error {
	keeper := access.NewKeeper(c.Access)
	if err := errors.Join(shareFiles(&c), keeper.LoadTLS(), prepareArchive(&c)); err != nil {
		return err
	}
	// memcached does all the rest as its user. Its systemd unit counts on that, and
	// leaves root no right to that user's files.
	settlesFirst := c.Replaces == config.Memcached
	if settlesFirst {
		if err := settle(&c); err != nil {
			return err
		}
	}

	warning, err := transfer.CheckImported(c.DataDir, c.DBFile, c.Store.LogDir)
	if err != nil {
		return err
	}
	if warning != "" {
		c.Warnings = append(c.Warnings, warning)
	}
	if err := errors.Join(checkAssumedCap(c), secure(ctx, &c, keeper, log)); err != nil {
		return err
	}
	if warning := memoryWarning(c, os.DirFS("/")); warning != "" {
		c.Warnings = append(c.Warnings, warning)
	}
	paceCollector(c.Store.Memory)
	// Listening comes before opening, so that a port in use leaves no directory behind.
	sockets, err := listen(ctx, c)
	if err != nil {
		return err
	}
	defer sockets.close()
	site, err := prepareSite(ctx, &c, log)
	if err != nil {
		return err
	}
	var watch *metrics.Server
	if c.Metrics != "" {
		if watch, err = metrics.Listen(ctx, c.Metrics, c.Pprof, log); err != nil {
			return err
		}
		defer watch.Close()
		c.Store.OnSync, c.Server.OnSample = watch.ObserveSync, watch.ObserveCommand
		sockets.metrics = watch.Addr()
	}
	pid, err := openPIDFile(c.PIDFile)
	if err != nil && c.Replaces == "" {
		return err
	} else if err != nil { // both of those servers go on without it
		c.Warnings = append(c.Warnings, err.Error())
	}
	defer pid.remove()
	if !settlesFirst {
		if err := settle(&c); err != nil {
			return err
		}
	}
	if site.Join != "" { // it may wait for long
		if err := pid.writeIfNew(); err != nil {
			return err
		}
	}
	e, err := openEngine(ctx, c, site)
	if errors.Is(err, context.Canceled) {
		log.Info("stopped before it was in a group")
		return nil
	}
	if err != nil {
		return err
	}
	renewProof(ctx, c.Group, e.member, log)
	// After a failure parts of the store may never return, so nothing is waited for.
	done := make(chan error, 1)
	go func() { done <- errors.Join(serveStore(ctx, c, e, sockets, watch, pid, log), e.Close()) }()
	select {
	case <-e.Failed():
		return e.Err()
	case err = <-done:
	}
	if err == nil {
		log.Info("stopped")
	}
	return err
}

func serveStore(ctx context.Context, c config.Config, e engine, sockets *listeners, watch *metrics.Server, pid *pidFile, log hclog.Logger) error {
	ctx, stop := context.WithCancelCause(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop(nil)

	// The crawler starts first and stops last: a range change may need it to make room.
	crawler := compaction.NewCrawler(e.db, log)
	crawler.ScrubEvery = c.ScrubEvery
	crawling, stopCrawling := context.WithCancel(context.WithoutCancel(ctx))
	defer stopCrawling()
	workers.Go(func() { crawler.Run(crawling) })
	c.Server.Compact, c.Server.Checkpoint = crawler.Compact, e.db.TrimLogs
	server, err := protocol.NewServer(e.fallible, c.Server)
	if err != nil {
		return err
	}
	if owner, err := control.Listen(ctx, c.DataDir, e.db, e.member, log); err != nil {
		c.Warnings = append(c.Warnings, "cannot back up while running: "+err.Error())
	} else {
		defer owner.Close()
	}
	if err := pid.write(); err != nil {
		return errors.Join(err, server.Shutdown(ctx))
	}
	serveAll := func(sockets *listeners, stream func(net.Listener) error, packet func(net.PacketConn) error) {
		for _, l := range sockets.streams {
			workers.Go(func() { stop(listenerError{stream(l)}) })
		}
		for _, pc := range sockets.packets {
			workers.Go(func() { stop(listenerError{packet(pc)}) })
		}
	}
	serveAll(sockets, server.Serve, server.ServePacket)
	serveAll(sockets.draft, server.ServeDraft, server.ServeDraftPacket)
	watch.SetReady(server, e)
	announce(c, sockets, log)
	notifySystemd("READY=1", log)
	leaveParent(c.Verbosity > 0)

	<-ctx.Done()
	notifySystemd("STOPPING=1", log)
	watch.SetReady(nil, nil)
	if e.Err() == nil { // or the last line gives the cause
		log.Info("shutting down")
	}
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		log.Warn("closed the connections that were still busy", "after", shutdownGrace.String())
	}
	if cause := context.Cause(ctx); errors.As(cause, new(listenerError)) {
		return fmt.Errorf("a listener failed: %w", cause)
	}
	return nil
}

type listenerError struct{ error }

func announce(c config.Config, sockets *listeners, log hclog.Logger) {
	dir, err := filepath.Abs(c.DataDir)
	if err != nil {
		dir = c.DataDir
	}
	log.Info("serving", "listen", strings.Join(sockets.names(anyAddress), ","), "data", dir,
		"sync", !c.Store.NoSync, "version", c.Server.Version)
	if c.Replaces == config.Memcached {
		log.Info("standing in for memcached: the items outlive a restart", "cap_mib", c.Store.MaxDisk/mib, "evict", c.Store.Evict)
	}
	for _, warning := range c.Warnings {
		log.Warn(warning)
	}
	if warning := exposure(c, sockets); warning != "" {
		log.Warn(warning, "listen", strings.Join(sockets.names(beyondLoopback), ","))
	}
}

func exposure(c config.Config, sockets *listeners) (warning string) {
	switch exposed := sockets.names(func(a net.Addr) bool { return beyondLoopback(a) && a != sockets.metrics }); {
	case len(exposed) > 0 && !c.Access.Authenticates():
		return "listening beyond loopback with no authentication: whoever can connect can read and change every item"
	case len(exposed) > 0 && c.Access.Cert == "":
		return "listening beyond loopback with no TLS: passwords and items cross the network in the clear"
	case sockets.metrics != nil && beyondLoopback(sockets.metrics) && c.Pprof:
		return "serving profiles beyond loopback with no authentication"
	}
	return ""
}
