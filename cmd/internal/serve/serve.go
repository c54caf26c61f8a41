// Package serve is the life of a server process: it wires the parts together,
// runs them until a signal, and takes them apart in order.
package serve

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os/signal"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/compaction"
	"github.com/cairn-kv/cairn/protocol"
	"github.com/cairn-kv/cairn/store"
)

// shutdownGrace is how long a client that has stalled in the middle of a
// request or a reply can delay a shutdown.
const shutdownGrace = 5 * time.Second

// ErrLogged is returned for a failure that is already in the log.
var ErrLogged = errors.New("see the log")

// Run serves until SIGTERM or SIGINT, or until the disk fails.
func Run(c config.Config, version string, logTo io.Writer) error {
	levels := [...]hclog.Level{hclog.Info, hclog.Debug, hclog.Trace}
	log := hclog.New(&hclog.LoggerOptions{
		Name:       "cairn",
		Output:     logTo,
		Level:      levels[min(c.Verbosity, len(levels)-1)],
		JSONFormat: c.JSONLogs,
	})
	c.Store.Logger, c.Server.Logger, c.Server.Version = log, log, version
	if c.Threads > 0 {
		runtime.GOMAXPROCS(c.Threads)
	}

	// Losing whatever reads the log must not end the server.
	signal.Ignore(syscall.SIGPIPE)
	ctx, restoreSignals := signal.NotifyContext(context.Background(), syscall.SIGTERM, syscall.SIGINT)
	defer restoreSignals()
	// A second signal ends the process at once, which is as safe as kill -9.
	context.AfterFunc(ctx, restoreSignals)

	err := run(ctx, c, log)
	if err != nil && c.JSONLogs {
		log.Error("stopped", "error", err.Error())
		return ErrLogged
	}
	return err
}

func run(ctx context.Context, c config.Config, log hclog.Logger) error {
	// Listening comes first, so that a port in use leaves no directory behind.
	sockets, err := listen(ctx, c)
	if err != nil {
		return err
	}
	defer sockets.close()
	db, err := store.Open(c.DataDir, c.Store)
	if err != nil {
		return err
	}
	if err := errors.Join(serveStore(ctx, c, db, sockets, log), db.Close()); err != nil {
		return err
	}
	log.Info("stopped")
	return nil
}

func serveStore(ctx context.Context, c config.Config, db *store.DB, sockets *listeners, log hclog.Logger) error {
	server, err := protocol.NewServer(db, c.Server)
	if err != nil {
		return err
	}
	ctx, stop := context.WithCancelCause(ctx)
	var workers sync.WaitGroup
	defer workers.Wait()
	defer stop(nil)

	announce(c, sockets, log)
	workers.Go(func() { compaction.NewCrawler(db, log).Run(ctx) })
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

	select {
	case <-ctx.Done():
	case <-db.Failed(): // Close reports why
	}
	cause := context.Cause(ctx)
	log.Info("shutting down")
	grace, cancel := context.WithTimeout(context.WithoutCancel(ctx), shutdownGrace)
	defer cancel()
	if server.Shutdown(grace) != nil {
		log.Warn("closed the connections that were still busy", "after", shutdownGrace.String())
	}
	if errors.As(cause, new(listenerError)) {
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
	for _, warning := range c.Warnings {
		log.Warn(warning)
	}
	if exposed := sockets.names(beyondLoopback); len(exposed) > 0 {
		log.Warn("listening beyond loopback with no authentication: whoever can connect can read and change every item",
			"listen", strings.Join(exposed, ","))
	}
}
