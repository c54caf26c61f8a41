package consensus

import (
	"context"
	"math"
	"slices"
	"sync/atomic"
	"time"
)

// Lease is how long a leader may serve reads after a majority last heard it. It is the same on
// every site, and in every release, whatever the election timeout.
const Lease = 400 * time.Millisecond

const leaseWithDrift = Lease + Lease/10

// lease is a time until which no other site takes a write.
//
// If a majority has accepted messages of this term that were sent at t or later, this leader
// may read until t+Lease. Any later leader has the vote of a site in that majority. Each vote
// says how long ago the voter last heard a leader or was one, and the new leader does not write
// until leaseWithDrift after that. This rests only on the sites' clocks running at about the
// same rate. Confirm does not rest on them at all.
type lease struct {
	term  uint64
	until time.Duration
}

// grantLease must be called before this site counts toward any leader's lease, its own too. The start
// of the process stands for whatever the process before it granted.
func (g *Group) grantLease() { raise(&g.grantedAt, int64(g.now())) }

func (g *Group) leaseLeft() time.Duration {
	return max(0, time.Duration(g.grantedAt.Load())+leaseWithDrift-g.now())
}

func raise(n *atomic.Int64, to int64) {
	for old := n.Load(); old < to && !n.CompareAndSwap(old, to); {
		old = n.Load()
	}
}

// OutwaitLeases returns once the lease of any leader before this one has ended.
func (g *Group) OutwaitLeases(ctx context.Context) error {
	return pause(ctx, max(g.leaseLeft(), time.Duration(g.othersLeaseEnd.Load())-g.now()))
}

// Holds reports whether this site has the lease of the given term.
func (g *Group) Holds(term uint64) bool {
	now := g.now()
	if l := g.lease.Load(); l != nil && l.term == term && now < l.until {
		return true
	}
	g.grantLease()
	at, leading := g.majorityHeard(term, "")
	if !leading {
		return false
	}
	until := min(at, now) + Lease
	g.lease.Store(&lease{term, until})
	return now < until
}

// InTouch reports whether this site leads in the given term, and a majority has heard it within the
// election timeout. On a slow network that is so even while the lease has lapsed.
func (g *Group) InTouch(term uint64) bool {
	at, leading := g.majorityHeard(term, "")
	return leading && at > g.now()-g.config.ElectionTimeout
}

// majorityHeard returns the latest time such that a majority has accepted messages of the term that
// were sent at that time or later. This site, and the witness if there is one, count for any time.
func (g *Group) majorityHeard(term uint64, witness string) (at time.Duration, leading bool) {
	if !g.leadsIn(term) {
		return 0, false
	}
	var asked []time.Duration
	for _, s := range g.voters() {
		switch f := g.run.Load().peers.follower(s.ID); {
		case string(s.ID) == g.ID(), string(s.ID) == witness:
			asked = append(asked, math.MaxInt64)
		case f.term == term:
			asked = append(asked, f.askedAt)
		default:
			asked = append(asked, math.MinInt64/2)
		}
	}
	if len(asked) == 0 {
		return 0, false
	}
	slices.Sort(asked)
	return asked[(len(asked)-1)/2], true
}

// Confirm reports whether this site was still the latest leader when it was called. It takes one
// round trip to a majority, and gives up after the election timeout.
func (g *Group) Confirm(term uint64) bool { return g.confirm(term, "") }

// confirm takes a witness, which was still in the term after the read in question arrived.
func (g *Group) confirm(term uint64, witness string) bool {
	peers, since := g.run.Load().peers, g.now()
	var expired <-chan time.Time
	for {
		answered := peers.answers.next()
		if at, leading := g.majorityHeard(term, witness); !leading || at > since {
			return leading
		}
		if expired == nil {
			expired = time.After(g.config.ElectionTimeout)
			peers.beat(term)
		}
		select {
		case <-answered:
		case <-expired:
			return false
		}
	}
}
