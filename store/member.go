package store

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"strings"
	"time"

	"github.com/cairn-kv/cairn/store/internal/commit"
	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/forward"
	"github.com/cairn-kv/cairn/store/internal/reads"
	"github.com/cairn-kv/cairn/store/internal/replica"
	"github.com/cairn-kv/cairn/store/internal/testhook"
)

// DefaultLogSize is the default of GroupOptions.LogSize, unless an eighth of Options.MaxDisk is less.
const DefaultLogSize = 64 << 20

// The default and the limits of GroupOptions.ElectionTimeout.
const (
	DefaultElectionTimeout = consensus.DefaultElectionTimeout
	MinElectionTimeout     = 200 * time.Millisecond
	MaxElectionTimeout     = 10 * time.Second
)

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

	// ElectionTimeout is how long a leader may be silent before the others replace it. It should be
	// the same on every site, and at least ten times their round trip.
	ElectionTimeout time.Duration

	// ConsistentReads makes this site's reads linearizable, at the cost of a round trip that
	// concurrent reads share.
	ConsistentReads bool

	// VerifyEvery, if not zero, is how often this site has the group compare its items while it
	// leads, as Member.Verify does.
	VerifyEvery time.Duration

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
// has it on disk, even with Options.NoSync. Without GroupOptions.ConsistentReads a
// follower's reads may lag, but hold the writes that were made through it.
type Member struct {
	db      *DB
	replica *replica.Replica
	group   *consensus.Group
	address string

	consistent bool
	catchUps   replica.CatchUps
	recent     *reads.Recent // nil unless it evicts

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
	g.ElectionTimeout = cmp.Or(g.ElectionTimeout, DefaultElectionTimeout)
	secure, err := g.Proof.config()
	if g.ElectionTimeout < MinElectionTimeout || g.ElectionTimeout > MaxElectionTimeout {
		err = fmt.Errorf("election timeout of %v is outside %v to %v", g.ElectionTimeout, MinElectionTimeout, MaxElectionTimeout)
	}
	m := &Member{address: g.Address, consistent: g.ConsistentReads, largeReplies: make(chan struct{}, maxLargeReplies)}
	options.NoSync = false
	if err == nil {
		m.db, err = open(path, options, true, func(db *DB) (_ commit.Log, err error) {
			db.dropAtLeader = m.drop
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
	m.jobs = forward.NewJobs(m.replica, func(e *replica.Epoch, request []byte, begun func(uint64), reply func([]byte)) error {
		return g.Jobs.Run(e.Context, &epochEngine{DB: m.db, epoch: e, begun: begun}, request, reply)
	}, sentinels())
	m.catchUps.CatchUp = m.catchUp
	consensus.Handle(m.group, readsCall, m.hearReads)
	if err := m.replica.Start(ctx); err != nil {
		_ = m.Close() // the error above is the one to report
		return nil, fmt.Errorf("data directory %q: %w", path, err)
	}
	if options.Evict {
		m.recent = reads.NewRecent()
		go m.tellReads()
	}
	if err := m.db.dir.NoteGroup(m.group.Name()); err != nil {
		m.db.options.Logger.Warn("cannot note the group in the directory's identity", "error", err.Error())
	}
	if err := m.db.startArchiver(m.group.Name, m.Leads, m.leadersArchiveProgress); err != nil {
		return nil, errors.Join(err, m.Close())
	}
	return m, nil
}

func openReplica(db *DB, g GroupOptions) (*replica.Replica, error) {
	logSize := cmp.Or(g.LogSize, min(DefaultLogSize, cmp.Or(db.options.MaxDisk/8, DefaultLogSize)))
	s := site{db, g.Jobs}
	return replica.Open(replica.Store{
		Dir: db.dir, Pipeline: db.commits, Tier: db.tier, Leader: s, Follower: s, Inspector: s, Archives: db.archive != nil, VerifyEvery: g.VerifyEvery,
	}, consensus.Config{
		DataDir: db.dir.Path, Address: g.Address, Listener: g.Listener, Found: g.Found, Join: g.Join, Replica: g.Replica,
		Settings: g.Settings, LogSize: logSize, ElectionTimeout: g.ElectionTimeout, Logger: db.options.Logger, LogFS: testhook.Of(&db.options).FS,
	})
}

// Close implements Engine. A leader first hands over to another site, if it can.
func (m *Member) Close() error {
	if m.replica.Left() != nil {
		return ErrClosed
	}
	m.db.stopArchiver()
	m.db.dir.BeginClose()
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

// Health returns why clients should not come here, or nil. They should if this site's DB is in good
// health, and the site serves reads, has had a leader lately, and does not seem to have founded a second
// group. A leader must also be able to write.
func (m *Member) Health() error {
	err := m.db.Health()
	switch {
	case err != nil:
		return err
	case m.group.Removed():
		return errors.New("removed from its group")
	case m.replica.Leaderless(), m.group.Rivalled():
		return errCutOff
	case m.replica.Following(), m.replica.TakingOver():
		return nil
	case m.replica.Leads():
		if trouble := m.group.Condition().Trouble; trouble != "" {
			return errors.New("it leads, but cannot write: " + trouble)
		}
		if m.replica.Stalled() {
			return errors.New("it leads, but no majority of the sites can write")
		}
		return nil
	case errors.Is(m.replica.NoLeader(), replica.ErrBehind):
		return errors.New(strings.TrimSuffix("behind its leader: "+m.group.Condition().Trouble, ": "))
	}
	return errCutOff
}

var errCutOff = errors.New("cut off from its group")

// Ready reports whether Health finds nothing wrong.
func (m *Member) Ready() bool { return m.Health() == nil }

// Leads reports whether this site is the leader, and in touch with a majority.
func (m *Member) Leads() bool { return m.replica.Leads() }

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
