package consensus

import (
	"context"
	"crypto/tls"
	"errors"
	"net"
	"net/rpc"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"
)

const (
	// DefaultElectionTimeout is the default of Config.ElectionTimeout.
	DefaultElectionTimeout = 600 * time.Millisecond

	// MinRequestTimeout is the least that Group.RequestTimeout returns.
	MinRequestTimeout = 4 * time.Second

	// Tick is how often to look at what is not signalled.
	Tick = 50 * time.Millisecond

	// commitNews is how often Raft repeats what is committed. Announce does it at once.
	commitNews = 250 * time.Millisecond

	// An entry is a whole batch, so few go in one message.
	entriesPerMessage = 4
	messageTimeout    = 30 * time.Second
)

// Machine is the replicated state. Calls that change it come one at a time.
type Machine interface {
	// Apply carries out a committed entry, unless Index is past it. The result
	// goes to whoever proposed it. A failure is reported to Group.Fail.
	Apply(index uint64, entry []byte) (result uint64)

	// Index is that of the latest entry that the state includes.
	Index() uint64

	// Sync makes the state durable, as including every entry up to index.
	Sync(index uint64) error

	// Empty reports whether there is nothing that joining a group would overwrite.
	Empty() (bool, error)

	// Reset makes the state that of no group, at index 0, and keeps its content.
	Reset() error

	// SkipAhead passes over whatever a lost leader may have issued unseen, and puts
	// the state at the index where the new log begins, which may be behind Index.
	SkipAhead(index uint64) error

	// Checkpoint makes a directory that holds the state, for another site to Install.
	// That site reads no data format above the given one.
	Checkpoint(ctx context.Context, format int) (dir string, remove func() error, err error)
	Install(dir string) error

	// HandOver runs transfer with nothing proposed and uncommitted.
	HandOver(transfer func() error) error

	// Condition gives the Machine's part of the site's Condition. It may be called at any time, and does not block.
	Condition() Condition
}

// Config describes a site. store.GroupOptions explains the fields.
type Config struct {
	DataDir  string
	Address  string
	Listener net.Listener
	Found    bool
	Join     string
	Replica  bool
	Settings string
	LogSize  int64
	Logger   hclog.Logger
	LogFS    vfs.FS // the real one, which a test may watch

	// ElectionTimeout is how long a leader may be silent before it is replaced.
	ElectionTimeout time.Duration

	// DataFormat is the newest format of checkpoint that the Machine can Install.
	DataFormat int

	// OnCurrent is called when Current has become true. OnFull is called while the leader finds
	// no room for its log, and may free some. Neither may block.
	OnCurrent, OnFull func()
}

// Group is one site's part in a group.
type Group struct {
	config  Config
	machine *machine
	logs    *logStore
	calls   *rpc.Server
	streams func(c net.Conn, revision int)

	identity atomic.Pointer[identity]
	tls      atomic.Pointer[tls.Config] // nil if sites do not authenticate each other
	run      atomic.Pointer[run]        // nil until Start

	life    context.Context // ends at Close
	stop    context.CancelFunc
	health  context.Context // ends at a failure
	fail    context.CancelCauseFunc
	workers sync.WaitGroup

	changing     sync.Mutex // held to change identity or run
	transferring sync.Mutex

	openedAt       time.Time    // what the durations below count from
	heardAt        atomic.Int64 // when this site last had a leader
	grantedAt      atomic.Int64 // when it last counted toward a lease
	othersLeaseEnd atomic.Int64 // when an earlier leader's lease ends, as this site's voters have said
	lease          atomic.Pointer[lease]
	lag            lag

	removed   atomic.Bool
	receiving atomic.Bool               // a checkpoint
	view      atomic.Pointer[Status]    // the leader's Status, as last heard
	claimant  atomic.Pointer[string]    // a member of some group that took this site for one
	rivalAt   atomic.Pointer[time.Time] // when the latest such claim came while this site was in another group

	warnings warnings

	linkMu sync.Mutex
	link   *link
}

// Open reads who this site is, and checks that against c. It changes nothing.
func Open(c Config, m Machine) (*Group, error) {
	id, err := loadIdentity(c)
	if err != nil {
		return nil, err
	}
	g := &Group{config: c, machine: &machine{Machine: m}, calls: rpc.NewServer(), openedAt: time.Now()}
	g.identity.Store(id)
	g.life, g.stop = context.WithCancel(context.Background())
	g.health, g.fail = context.WithCancelCause(context.Background())
	Handle(g, commandCall, g.execute)
	Handle(g, readIndexCall, g.readIndex)
	return g, nil
}

// Start founds or joins a group if the directory is in none, and starts Raft. A
// site that joins returns once it has caught up. Close must follow in any case.
func (g *Group) Start(ctx context.Context) (err error) {
	g.workers.Go(g.accept)
	if g.identity.Load().Group == "" {
		err = g.enter(ctx)
	} else {
		g.logs, err = openLogs(g)
	}
	if err != nil {
		return err
	}
	if g.logs.snapshotIndex() > g.machine.Index() {
		return errors.New("its data is older than its replication log: move the directory aside, and join again")
	}
	g.machine.index.Store(g.machine.Index())
	if err := g.startRaft(); err != nil {
		return err
	}
	g.judgeRemoval()
	g.every(Tick, g.watchLeader)
	g.every(4*Tick, g.handOverInTrouble)
	g.workers.Go(g.keepPolling)
	g.workers.Go(g.keepTrimming)
	return g.finishJoining(ctx)
}

func (g *Group) every(period time.Duration, work func()) {
	g.workers.Go(func() {
		for pause(g.life, period) == nil {
			work()
		}
	})
}

func pause(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}

// Close leaves the group running without this site.
func (g *Group) Close() (err error) {
	g.stop()
	_ = g.config.Listener.Close() // its owner may have closed it
	if g.Err() != nil {
		return g.Err() // parts may never return
	}
	if g.logs != nil {
		g.logs.guard.WaitAtMost(MinRequestTimeout)
	}
	g.changing.Lock()
	if r := g.run.Load(); r != nil {
		err = r.shutdown()
	}
	g.changing.Unlock()
	g.workers.Wait()
	if g.logs != nil {
		err = errors.Join(err, g.logs.close())
	}
	return err
}

// Fail ends this site's part for good. The process should then end.
func (g *Group) Fail(err error) { g.fail(err) }

// Failed is closed by the first Fail.
func (g *Group) Failed() <-chan struct{} { return g.health.Done() }

// Err returns the first failure, or nil.
func (g *Group) Err() error { return context.Cause(g.health) }

// Secure sets how sites authenticate each other on the connections that are made from now on.
func (g *Group) Secure(config *tls.Config) { g.tls.Store(config) }

// ID names this site.
func (g *Group) ID() string { return g.identity.Load().Site }

// Name names the group.
func (g *Group) Name() string { return g.identity.Load().Group }

func (g *Group) now() time.Duration { return time.Since(g.openedAt) }

// Propose returns the Machine's result once a majority has entry on disk. After an
// error it may still be committed.
func (g *Group) Propose(entry []byte) (result uint64, err error) {
	r := g.run.Load()
	future := r.Apply(entry, 0)
	if err := r.await(future); err != nil {
		return 0, err
	}
	result, _ = future.Response().(uint64) // as machine returns it
	return result, nil
}

// RequestTimeout is how long requests wait for a leader.
func (g *Group) RequestTimeout() time.Duration {
	return max(MinRequestTimeout, 4*g.config.ElectionTimeout)
}

// ElectionTimeout returns Config.ElectionTimeout.
func (g *Group) ElectionTimeout() time.Duration { return g.config.ElectionTimeout }

// Remember keeps a value with the log, which is this site's own.
func (g *Group) Remember(name string, value []byte) error { return g.logs.Set([]byte(name), value) }

// Recall returns what Remember kept, or nil. It comes after Start.
func (g *Group) Recall(name string) []byte { return g.logs.state.Load().Stable[name] }

// signal wakes those who wait for something to change.
type signal struct{ waiting atomic.Pointer[chan struct{}] }

// next returns a channel that the next notify closes. Call it before looking.
func (s *signal) next() <-chan struct{} {
	for {
		if c := s.waiting.Load(); c != nil {
			return *c
		}
		s.waiting.CompareAndSwap(nil, new(make(chan struct{})))
	}
}

func (s *signal) notify() {
	if c := s.waiting.Swap(nil); c != nil {
		close(*c)
	}
}
