package store

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cockroachdb/pebble/v2"

	"github.com/cairn-kv/cairn/store/internal/consensus"
)

// DefaultLogSize is the default of GroupOptions.LogSize.
const DefaultLogSize = 64 << 20

// GroupOptions say how a Member finds its group. Found, Join and Replica matter only
// for a directory that is in no group yet, so the same options serve every start.
type GroupOptions struct {
	// Address is the HOST:PORT at which the other sites reach this one. Their
	// connections arrive on Listener, which the Member closes.
	Address  string
	Listener net.Listener

	// Found makes a new group, with the directory's items. It does not if Join
	// answers as a member of one.
	Found bool

	// Join is the Address of any member. The directory must hold no items.
	Join string

	// Replica joins with no vote.
	Replica bool

	// Proof is how the sites know each other.
	Proof Proof

	// Settings describes, in a short line, what should be the same on every site. A
	// difference is logged.
	Settings string

	// LogSize is about how many bytes of recent writes are kept for sites that fall
	// behind. One that needs more is sent all the data.
	LogSize int64

	// Jobs carries out range changes. It is a rangeops.Runner.
	Jobs JobRunner
}

// Proof is a Secret of at least 16 bytes that the sites share, or else TLS that
// requires and verifies certificates at both ends. With neither, whoever can
// connect can read and change everything.
type Proof struct {
	Secret []byte
	TLS    *tls.Config
}

func (p Proof) config() (*tls.Config, error) {
	if p.Secret != nil {
		return consensus.SecretTLS(p.Secret)
	}
	return p.TLS, nil
}

// Member is the Ordered engine of one site in a replicated group. A write is
// decided by the leader, wherever it is made, and Wait returns once a majority
// has it on disk, even with Options.NoSync. The leader's reads are linearizable.
// Another site's may lag, but hold the writes that were made through it.
type Member struct {
	db      *DB
	ledger  *ledger
	group   *consensus.Group
	jobs    JobRunner
	address string
	outbox  outbox

	reign   atomic.Pointer[reign] // nil unless this site leads
	awaited atomic.Bool           // a follower waits to hear of a commit
	streams chan struct{}         // a token for each job that is out with the leader
	reworks chan struct{}         // and for each rework

	life    context.Context
	stop    context.CancelFunc
	workers sync.WaitGroup
}

var _ Ordered = (*Member)(nil)

// OpenMember opens a data directory as a site of a group. A site that is joining
// waits, for as long as ctx lasts, until it has the group's data.
func OpenMember(ctx context.Context, path string, options Options, g GroupOptions) (_ *Member, err error) {
	if g.Listener == nil || g.Jobs == nil || g.Address == "" || g.Found && g.Replica || g.LogSize < 0 {
		return nil, errors.New("a member needs an address, a listener and a job runner, and cannot found a group as a replica")
	}
	secure, err := g.Proof.config()
	m := &Member{jobs: g.Jobs, address: g.Address, streams: make(chan struct{}, maxStreams), reworks: make(chan struct{}, maxReworks)}
	if options.NoSync, options.member = false, true; err == nil {
		m.db, err = open(path, options, func(db *DB) error { return m.attach(db, g) })
	}
	if err != nil {
		return nil, errors.Join(err, g.Listener.Close())
	}
	m.group.Secure(secure)
	m.life, m.stop = context.WithCancel(context.Background())
	consensus.Handle(m.group, forwardCall, m.answerBundle)
	m.group.HandleStreams(m.serveJob)
	m.workers.Go(m.keepHouse)
	m.workers.Go(m.keepTime)
	if err := m.group.Start(ctx); err != nil {
		_ = m.Close() // the error above is the one to report
		return nil, fmt.Errorf("data directory %q: %w", path, err)
	}
	m.workers.Go(m.leadWhenElected)
	m.ledger.await(consensus.Patience/2, m.readable) // so that the first client need not
	return m, nil
}

func (m *Member) attach(db *DB, g GroupOptions) (err error) {
	m.ledger = &ledger{db: db, wake: make(chan struct{}, 1), ends: map[Commit]Commit{}}
	m.group, err = consensus.Open(consensus.Config{
		DataDir: db.dir.path, Address: g.Address, Listener: g.Listener, Found: g.Found, Join: g.Join, Replica: g.Replica,
		Settings: g.Settings, LogSize: cmp.Or(g.LogSize, DefaultLogSize), Logger: db.options.Logger, LogFS: db.options.fs,
	}, machine{m.ledger})
	if err != nil {
		return err
	}
	p, err := readPosition(db.dir.db)
	if err != nil {
		return err
	}
	m.ledger.group, db.log.ledger = m.group, m.ledger
	m.ledger.jump(p)
	return nil
}

// keepTime lets waiters see their time pass. It never blocks.
func (m *Member) keepTime() {
	for tick := time.Tick(2 * consensus.Tick); m.life.Err() == nil; <-tick {
		if err := m.db.Err(); err != nil {
			m.group.Fail(err)
		}
		m.ledger.stir()
	}
}

// keepHouse carries out a delayed flush that no request has met, and syncs the
// data, so that after a crash it is not far behind the log.
func (m *Member) keepHouse() {
	for tick := time.Tick(2 * consensus.Tick); m.life.Err() == nil; <-tick {
		_, _ = m.db.begin() // the next leader will see to it
		if m.ledger.unsynced.Swap(false) {
			_ = m.db.dir.db.LogData(nil, pebble.Sync) // keepTime finds a failure
		}
	}
}

// Close implements Engine. A leader first hands over to another site, if it can.
func (m *Member) Close() error {
	if m.life.Err() != nil {
		return ErrClosed
	}
	m.db.dir.guard.WaitAtMost(closePatience)
	m.group.HandOver()
	m.ledger.closed.Store(true)
	m.stop()
	m.ledger.stir()
	if err := m.group.Close(); err != nil {
		m.db.stopWatching()
		return err
	}
	m.workers.Wait()
	return m.db.Close()
}

// Local returns this site's DB, for its crawler and its backups. Writes go to the Member.
func (m *Member) Local() *DB { return m.db }

// Failed is closed when this site can take no further part, as DB.Failed is, or
// when its group has been taken over by force.
func (m *Member) Failed() <-chan struct{} { return m.group.Failed() }

// Err returns why the Member has failed, or nil.
func (m *Member) Err() error { return m.group.Err() }

// leading returns the reign, if this site can be sure that it is still the latest.
func (m *Member) leading() *reign {
	if r := m.reign.Load(); r != nil && m.ledger.applied().reign() == r.start && m.group.Holds(r.term) {
		return r
	}
	return nil
}

func (m *Member) readable() bool {
	return m.ledger.following.Load() && !m.group.Removed() || m.leading() != nil
}

// Ready reports whether clients should come here: this site serves reads, has had
// a leader lately, and does not seem to have founded a second group.
func (m *Member) Ready() bool { return m.readable() && !m.ledger.hopeless() && !m.group.Rivalled() }

// admitRead waits until this site may read, and has the forwarded write sent.
func (m *Member) admitRead(sent Commit) error {
	if !m.readable() && !m.ledger.await(consensus.Patience, m.readable) {
		return m.noLeader()
	}
	// By then its writer has been cut off, and a lost leader must not stop reads for good.
	if sent > m.ledger.applied() && m.group.Silence() < 2*consensus.Patience {
		return m.ledger.settle(sent)
	}
	return nil
}

func (m *Member) noLeader() error {
	switch {
	case m.ledger.closed.Load():
		return ErrClosed
	case m.group.Removed():
		return consensus.ErrRemoved
	}
	return ErrNoLeader
}

// Get implements Engine.
func (m *Member) Get(key []byte, dst *Item) (Commit, error) { return m.read(key, dst, true) }

// Peek implements Engine.
func (m *Member) Peek(key []byte, dst *Item) (Commit, error) { return m.read(key, dst, false) }

func (m *Member) read(key []byte, dst *Item, use bool) (Commit, error) {
	if err := m.admitRead(m.ledger.sent.latestTo(key)); err != nil {
		return 0, err
	}
	return m.db.read(key, dst, use)
}

// Prefetch is DB.Prefetch.
func (m *Member) Prefetch(keys [][]byte) { m.db.Prefetch(keys) }

// Snapshot implements Ordered.
func (m *Member) Snapshot() (Snapshot, Commit, error) {
	if err := m.admitRead(Commit(m.ledger.sent.latest.Load())); err != nil {
		return nil, 0, err
	}
	return m.db.Snapshot()
}

// Step implements Ordered, on the leader. Work of several steps goes through Delegate.
func (m *Member) Step(fn func(Step) error) (Commit, error) {
	r := m.leading()
	if r == nil {
		return 0, m.noLeader()
	}
	return (&office{DB: m.db, reign: r}).Step(fn)
}

// Unfinished implements Ordered. It has nothing, since each new leader gives its jobs to GroupOptions.Jobs.
func (m *Member) Unfinished() []Job { return nil }

// Wait implements Engine.
func (m *Member) Wait(c Commit) error { return m.ledger.confirm(c) }

// Now implements Engine.
func (m *Member) Now() Time { return m.db.Now() }

// Info implements Engine.
func (m *Member) Info() string { return m.db.Info() }

// ResetStats implements Engine.
func (m *Member) ResetStats() { m.db.ResetStats() }
