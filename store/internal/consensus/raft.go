package consensus

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"github.com/hashicorp/raft"
	"golang.org/x/time/rate"
)

// machine is a Machine as Raft's state machine. A snapshot has no content of its
// own, so snapshots.go does the work.
type machine struct {
	Machine
	mu    sync.Mutex    // held while the Machine changes
	index atomic.Uint64 // its Index, for those who cannot wait for mu

	last     atomic.Pointer[entryID] // the latest entry that it was given
	progress signal
}

func (m *machine) exclusively(fn func() error) error {
	m.mu.Lock()
	defer m.mu.Unlock()
	defer func() { m.index.Store(m.Index()) }()
	return fn()
}

func (m *machine) Apply(entry *raft.Log) any { return m.ApplyBatch([]*raft.Log{entry})[0] }

func (m *machine) ApplyBatch(entries []*raft.Log) []any {
	m.mu.Lock()
	defer m.mu.Unlock()
	results := make([]any, len(entries))
	for i, entry := range entries {
		if entry.Type == raft.LogCommand {
			results[i] = m.Machine.Apply(entry.Index, entry.Data)
		}
	}
	m.index.Store(m.Index())
	last := entries[len(entries)-1]
	m.last.Store(&entryID{last.Term, last.Index})
	m.progress.notify()
	return results
}

func (m *machine) Snapshot() (raft.FSMSnapshot, error) { return emptySnapshot{}, nil }
func (m *machine) Restore(io.ReadCloser) error         { return nil }

type emptySnapshot struct{}

func (emptySnapshot) Persist(raft.SnapshotSink) error { return nil }
func (emptySnapshot) Release()                        {}

// run is one life of Raft. Taking a group over by force begins another.
type run struct {
	*raft.Raft
	peers *transport
	ctx   context.Context
	stop  context.CancelFunc
}

func (g *Group) raftConfig() *raft.Config {
	c := raft.DefaultConfig()
	c.LocalID, c.Logger = raft.ServerID(g.ID()), newRaftLogger(g.config.Logger)
	c.HeartbeatTimeout, c.ElectionTimeout, c.LeaderLeaseTimeout = g.config.ElectionTimeout, g.config.ElectionTimeout, g.config.ElectionTimeout
	c.CommitTimeout, c.MaxAppendEntries = commitNews, entriesPerMessage
	c.ShutdownOnRemove, c.NoSnapshotRestoreOnStart = false, true
	// Raft would count entries. trim counts bytes.
	c.SnapshotThreshold, c.TrailingLogs = math.MaxUint64, math.MaxUint64
	return c
}

func (g *Group) startRaft() (err error) {
	r := new(run)
	r.ctx, r.stop = context.WithCancel(g.life)
	r.peers = newTransport(r.ctx, g)
	if g.identity.Load().Seizing {
		err = g.finishSeizing(r.peers)
	}
	if err == nil {
		r.Raft, err = raft.NewRaft(g.raftConfig(), g.machine, g.logs.cached, g.logs, snapshots{g}, r.peers)
	}
	if err != nil {
		r.stop()
		return errors.Join(fmt.Errorf("start replication: %w", err), r.peers.Close())
	}
	g.heardAt.Store(int64(g.now()))
	g.lag.currentAt.Store(int64(g.now()))
	r.peers.run.Store(r)
	g.run.Store(r)
	return nil
}

// await is future.Error, but also returns at a shutdown, after which Raft leaves some futures unanswered.
func (r *run) await(future raft.Future) error {
	done := make(chan error, 1)
	go func() { done <- future.Error() }()
	select {
	case err := <-done:
		return err
	case <-r.ctx.Done():
		return raft.ErrRaftShutdown
	}
}

func (r *run) shutdown() error {
	stopped := r.Shutdown()
	r.stop() // closes the connections that it may be waiting on
	return stopped.Error()
}

func (r *run) follows(id []byte) bool {
	_, leader := r.LeaderWithID()
	return r.State() == raft.Follower && leader != "" && string(leader) == string(id)
}

// warnings passes each message on at most once a minute.
type warnings struct{ limits sync.Map } // of *rate.Sometimes, by message

func (w *warnings) log(to hclog.Logger, message string, args ...any) {
	limit, _ := w.limits.LoadOrStore(message, &rate.Sometimes{Interval: time.Minute})
	limit.(*rate.Sometimes).Do(func() { to.Warn(message, args...) })
}

// raftLogger keeps Raft's running commentary for debugging. Its errors are mostly
// about a site that is away, and come several times a second, so they become warnings.
type raftLogger struct {
	hclog.Logger
	warnings *warnings
}

func newRaftLogger(log hclog.Logger) hclog.Logger {
	return raftLogger{log.Named("raft"), new(warnings)}
}

func (l raftLogger) Info(message string, args ...any) { l.Debug(message, args...) }
func (l raftLogger) Warn(message string, args ...any) { l.Debug(message, args...) }

func (l raftLogger) With(args ...any) hclog.Logger {
	return raftLogger{l.Logger.With(args...), l.warnings}
}

func (l raftLogger) Error(message string, args ...any) {
	if message == "failed to decode incoming command" || slices.ContainsFunc(args, isRoutineError) {
		l.Debug(message, args...)
	} else {
		l.warnings.log(l.Logger, message, args...)
	}
}

func isRoutineError(arg any) bool {
	err, _ := arg.(error)
	routine := []error{raft.ErrLogNotFound, raft.ErrNothingNewToSnapshot, errAway, errDeposed, net.ErrClosed}
	return slices.ContainsFunc(routine, func(target error) bool { return errors.Is(err, target) })
}
