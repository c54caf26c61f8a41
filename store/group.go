package store

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/cairn-kv/cairn/store/internal/consensus"
	"github.com/cairn-kv/cairn/store/internal/forward"
	"github.com/cairn-kv/cairn/store/internal/replica"
)

// GroupStatus describes a group as its leader sees it, or as one site does if it has none.
type GroupStatus struct {
	Group  string `json:"group"`
	Self   string `json:"self"`
	Leader string `json:"leader"` // empty if there is none
	Term   uint64 `json:"term"`
	Index  uint64 `json:"index"` // of the latest entry committed; with no leader, both are of this site's latest
	Sites  []Site `json:"sites"`
}

// Site is one member of a group.
type Site struct {
	Address   string `json:"address"`
	Voter     bool   `json:"voter"`
	Connected bool   `json:"connected"` // to the leader
	Lag       uint64 `json:"lag"`       // committed entries, each a batch of writes, that it lacks

	// Behind is set while it serves nothing, because it has not caught up. Trouble says why it
	// cannot write, if it cannot. A site of release 0.1.0 tells neither.
	Behind  bool   `json:"behind,omitempty"`
	Trouble string `json:"trouble,omitempty"`

	// Differs is set if its items differed from the group's when they were last compared.
	Differs bool `json:"differs,omitempty"`
}

// Status asks the leader how the group stands.
func (m *Member) Status() GroupStatus {
	m.group.Refresh()
	return m.knownStatus()
}

func (m *Member) knownStatus() GroupStatus {
	known := m.group.Status()
	s := GroupStatus{Group: m.group.Name(), Self: m.address, Leader: known.Leader, Term: known.Term, Index: known.Index}
	differing := m.replica.Verified().Differing()
	for _, site := range known.Sites {
		s.Sites = append(s.Sites, Site{
			Address: site.Address, Voter: site.Voter, Connected: site.Connected, Lag: site.Lag,
			Behind: site.Condition.Behind, Trouble: site.Condition.Trouble, Differs: slices.Contains(differing, site.Address),
		})
	}
	return s
}

// Renew replaces GroupOptions.Proof. Connections that are open stay so.
func (m *Member) Renew(p Proof) error {
	secure, err := p.config()
	if err == nil && secure == nil {
		err = errors.New("a proof needs a secret or TLS")
	}
	if err == nil {
		m.group.Secure(secure)
	}
	return err
}

// Remove puts a site out of the group. If it leads, it hands over first.
func (m *Member) Remove(ctx context.Context, site string) error { return m.group.Remove(ctx, site) }

// Promote gives a replica a vote. The empty site is this one.
func (m *Member) Promote(ctx context.Context, site string) error {
	return m.group.Promote(ctx, cmp.Or(site, m.address))
}

// Demote takes a voter's vote away, and so makes it a replica. If it leads, it hands over first. The
// empty site is this one.
func (m *Member) Demote(ctx context.Context, site string) error {
	return m.group.Demote(ctx, cmp.Or(site, m.address))
}

// Transfer makes a site the leader, unless it is behind or cannot write. With the empty site, it is any other.
func (m *Member) Transfer(ctx context.Context, site string) error {
	before := m.group.Leader()
	if err := m.group.Transfer(ctx, site); err != nil {
		return err
	}
	m.replica.Await(m.group.RequestTimeout(), func() bool { // CatchUp reports it if none comes
		leader := m.group.Leader()
		return leader != "" && (leader != before || leader == site)
	})
	err := forward.AtLeader(m.replica, func(*replica.Epoch) error { return nil }, func() error {
		if _, err := m.forward(forwarded{}); err != nil { // which the new leader answers once it takes writes
			return ErrNoLeader
		}
		return nil
	})
	if err != nil && !errors.Is(err, replica.ErrBehind) { // as this site may be, if its disk is full
		return err
	}
	if leader := m.group.Leader(); site != "" && leader != site {
		return fmt.Errorf("the election went to %q", leader)
	}
	return nil
}

// Seize makes this site the leader of a new group of one, for when a majority is
// gone for good. Writes that had not reached it are lost. It is refused while the
// group has a leader, and each other site stops for good when it hears of it.
func (m *Member) Seize(ctx context.Context) error {
	if err := m.group.Seize(ctx); err != nil {
		return err
	}
	for !m.replica.Await(consensus.MinRequestTimeout, m.replica.Leads) {
		if err := cmp.Or(ctx.Err(), m.Err(), m.replica.Left()); err != nil {
			return err
		}
		time.Sleep(consensus.Tick)
	}
	return nil
}

// ackQuorum is Berkeley DB's number for waiting for a majority.
const ackQuorum = 6

// Stats implements Engine. docs/replication.md describes what it adds to the DB's.
func (m *Member) Stats(group StatGroup) iter.Seq2[string, string] {
	return func(yield func(name, value string) bool) {
		for name, value := range m.db.Stats(group) {
			if name == storeIDStat {
				value = m.group.Name()
			}
			if !yield(name, value) {
				return
			}
		}
		for _, stat := range m.groupStats(group) {
			if !yield(stat[0], stat[1]) {
				return
			}
		}
	}
}

func (m *Member) groupStats(group StatGroup) (l statList) {
	s := m.knownStatus()
	self, others := Site{Address: s.Self}, []Site(nil)
	var voters, connected int64
	var worstLag uint64
	for _, site := range s.Sites {
		if site.Address == s.Self {
			self = site
		} else {
			others = append(others, site)
		}
		worstLag = max(worstLag, site.Lag)
		if site.Voter {
			voters++
		}
		if site.Connected {
			connected++
		}
	}
	switch group {
	case StatsGeneral, StatsReplication:
		l.text("rep_role", m.role(self))
		l.text("rep_leader", cmp.Or(s.Leader, "none"))
		l.count("rep_term", s.Term)
		l.count("rep_index", s.Index)
		l.count("rep_lag", self.Lag)
		l.count("rep_max_lag", worstLag)
		l.size("rep_silence_us", max(0, m.group.Silence()-2*consensus.Tick).Microseconds())
		l.size("rep_sites", int64(len(s.Sites)))
		l.size("rep_voters", voters)
		l.size("rep_connected", connected)
		verified := m.replica.Verified()
		l.size("rep_differing", int64(len(verified.Differing())))
		l.size("rep_last_verify_time", Time(verified.Time).Unix())
	case StatsSites:
		for i, site := range slices.Concat([]Site{self}, others) {
			l.text(fmt.Sprintf("site-%02d", i), describeSite(s, site))
		}
	case StatsLinks:
		for i, site := range slices.Concat([]Site{self}, others) {
			name := fmt.Sprintf("site-%02d:", i)
			l.text(name+"address", site.Address)
			l.choice(name+"voter", site.Voter, "1", "0")
			l.choice(name+"connected", site.Connected, "1", "0")
			l.count(name+"lag", site.Lag)
		}
	case StatsGroupSettings:
		l.choice("rep_priority", self.Voter, "100", "0")
		l.size("rep_ack_policy", ackQuorum)
		l.size("rep_ack_timeout", m.group.RequestTimeout().Microseconds())
		l.size("rep_elect_timeout", m.group.ElectionTimeout().Microseconds())
		l.size("rep_lease_timeout", consensus.Lease.Microseconds())
		l.choice("rep_reads", m.consistent, "consistent", "local")
		l.size("rep_nsites", int64(len(s.Sites)))
		l.text("rep_site", s.Self)
		l.text("rep_group", s.Group)
	default:
	}
	return l
}

func (m *Member) role(self Site) string {
	switch {
	case m.replica.Leads():
		return "leader"
	case m.group.Removed():
		return "removed"
	case !m.replica.Following():
		return "waiting"
	case self.Voter:
		return "follower"
	}
	return "replica"
}

// describeSite has memcachedb's form.
func describeSite(s GroupStatus, site Site) string {
	role, link := "CLIENT", "DISCONNECTED"
	if site.Address == s.Leader {
		role = "MASTER"
	}
	if site.Connected {
		link = "CONNECTED"
	}
	if site.Address == s.Self {
		link = "--"
		if s.Leader == "" {
			role = "UNKNOWN"
		}
	}
	return site.Address + "/" + role + "/" + link
}
