package store

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"

	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/forward"
	"github.com/cairn-kv/cairn/store/internal/replica"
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
	replica *replica.Replica
	group   *consensus.Group
	address string

	outbox       *forward.Outbox[forwarded, forwardedReply]
	largeReplies chan struct{} // a token for each such request that is out with the leader
	jobs         *forward.Jobs
}

var _ Ordered = (*Member)(nil)

// OpenMember opens a data directory as a site of a group. A site that is joining
// waits, for as long as ctx lasts, until it has the group's data.
func OpenMember(ctx context.Context, path string, options Options, g GroupOptions) (_ *Member, err error) {
	if g.Listener == nil || g.Jobs == nil || g.Address == "" || g.Found && g.Replica || g.LogSize < 0 {
		return nil, errors.New("a member needs an address, a listener and a job runner, and cannot found a group as a replica")
	}
	secure, err := g.Proof.config()
	m := &Member{address: g.Address, largeReplies: make(chan struct{}, maxLargeReplies)}
	if options.NoSync, options.member = false, true; err == nil {
		m.db, err = open(path, options, func(db *DB) (_ commit.Log, err error) {
			m.replica, err = openReplica(db, g)
			return m.replica, err
		})
	}
	if err != nil {
		return nil, errors.Join(err, g.Listener.Close())
	}
	m.group = m.replica.Group
	m.group.Secure(secure)
	m.outbox = forward.NewOutbox(m.replica, m.answer, m.answersAtOnce)
	m.jobs = forward.NewJobs(m.replica, func(e *replica.Epoch, request []byte, reply func([]byte)) error {
		return g.Jobs.Run(e.Context, &epochEngine{DB: m.db, epoch: e}, request, reply)
	}, sentinels())
	if err := m.replica.Start(ctx); err != nil {
		_ = m.Close() // the error above is the one to report
		return nil, fmt.Errorf("data directory %q: %w", path, err)
	}
	m.db.member.Store(m)
	if err := m.db.dir.NoteGroup(m.group.Name()); err != nil {
		m.db.options.Logger.Warn("cannot note the group in the directory's identity", "error", err.Error())
	}
	return m, nil
}

func openReplica(db *DB, g GroupOptions) (*replica.Replica, error) {
	return replica.Open(replica.Store{
		Dir: db.dir, Pipeline: db.commits, Tier: db.tier, Writers: &db.gate,
		OnLead:    db.loadMetadata,
		OnResign:  func() { db.flushAt.Store(0) }, // it is for the leader to carry out
		OnDelete:  func() { db.events.deletes.Add(1) },
		OnFlush:   func(c uint64) error { return db.noteFlush(db.Now(), c) },
		OnInstall: func() { db.events.flushes.Add(1) }, // the crawler has the old data to clear away
		// This carries out a delayed flush that no request has met. If it fails, the next leader will.
		Tick:   func() { _, _ = db.begin() },
		Resume: func(e *replica.Epoch) { g.Jobs.Resume(e.Context, &epochEngine{DB: db, epoch: e}) },
	}, consensus.Config{
		DataDir: db.dir.Path, Address: g.Address, Listener: g.Listener, Found: g.Found, Join: g.Join, Replica: g.Replica,
		Settings: g.Settings, LogSize: cmp.Or(g.LogSize, DefaultLogSize), Logger: db.options.Logger, LogFS: db.options.fs,
	})
}

// Close implements Engine. A leader first hands over to another site, if it can.
func (m *Member) Close() error {
	if m.replica.Left() != nil {
		return ErrClosed
	}
	m.db.dir.Guard.WaitAtMost(datadir.Patience)
	if err := m.replica.Leave(); err != nil {
		m.db.space.Stop()
		return err
	}
	return m.db.Close()
}

// Local returns this site's DB, for its crawler and its backups. Writes go to the Member.
func (m *Member) Local() *DB { return m.db }

// Failed is closed when this site can take no further part, as DB.Failed is, or
// when its group has been taken over by force.
func (m *Member) Failed() <-chan struct{} { return m.group.Failed() }

// Err returns why the Member has failed, or nil.
func (m *Member) Err() error { return m.group.Err() }

// Ready reports whether clients should come here: this site's DB is in good health, and it serves reads, has had
// a leader lately, and does not seem to have founded a second group.
func (m *Member) Ready() bool {
	return m.db.Health() == nil && m.replica.Readable() && !m.replica.Leaderless() && !m.group.Rivalled()
}

// Get implements Engine.
func (m *Member) Get(key []byte, dst *Item) (Commit, error) { return m.read(key, dst, true) }

// Peek implements Engine.
func (m *Member) Peek(key []byte, dst *Item) (Commit, error) { return m.read(key, dst, false) }

func (m *Member) read(key []byte, dst *Item, use bool) (Commit, error) {
	if err := m.replica.AdmitRead(m.replica.Sent.LatestTo(key)); err != nil {
		return 0, err
	}
	return m.db.read(key, dst, use)
}

// Prefetch is DB.Prefetch.
func (m *Member) Prefetch(keys [][]byte) { m.db.Prefetch(keys) }

// Snapshot implements Ordered.
func (m *Member) Snapshot() (Snapshot, Commit, error) {
	if err := m.replica.AdmitRead(m.replica.Sent.Latest()); err != nil {
		return nil, 0, err
	}
	return m.db.Snapshot()
}

// Step implements Ordered, on the leader. Work of several steps goes through Delegate.
func (m *Member) Step(fn func(Step) error) (Commit, error) {
	e := m.replica.Leading()
	if e == nil {
		return 0, m.replica.NoLeader()
	}
	return (&epochEngine{DB: m.db, epoch: e}).Step(fn)
}

// Unfinished implements Ordered. It has nothing, since each new leader gives its jobs to GroupOptions.Jobs.
func (m *Member) Unfinished() []Job { return nil }

// Wait implements Engine.
func (m *Member) Wait(c Commit) error { return m.db.Wait(c) }

// Now implements Engine.
func (m *Member) Now() Time { return m.db.Now() }

// Info implements Engine.
func (m *Member) Info() string { return m.db.Info() }

// ResetStats implements Engine.
func (m *Member) ResetStats() { m.db.ResetStats() }
