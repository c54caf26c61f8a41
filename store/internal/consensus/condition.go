package consensus

import (
	"time"

	"github.com/hashicorp/raft"
)

// slowWrite is how long a write to the log may take before the site counts as unable to write.
const slowWrite = 5 * time.Second

// Condition is what a site says of itself. A follower sends it to the leader with each survey,
// and gets those of all the others back.
type Condition struct {
	Known bool // a site of release 0.1.0 says nothing

	// The Machine gives these.
	Trouble string // why it cannot write, if it cannot
	AtCap   bool   // it would refuse writes as the leader
	Digest  Digest // the latest that it has finished
	Hashing uint64 // the index of a Digest that it is working on, or 0

	Archived uint64 // the latest commit that it has sent to an archive, or 0

	Behind  bool   // it is not current
	Lag     uint64 // committed entries that it knows itself to lack
	Applied uint64
}

// stuck reports that the site has stopped following, and will not go on by itself.
func (c Condition) stuck() bool { return c.Trouble != "" && c.Behind }

// Digest is a hash of the Machine's state at one index.
type Digest struct {
	Index   uint64
	Time    int64 // Unix milliseconds, by the leader's clock
	Items   uint64
	Sum     string
	Failure string // why there is no Sum
}

// Condition never waits for the disk, unless to read the log.
func (g *Group) Condition() Condition {
	c := g.machine.Condition()
	c.Known, c.Applied, c.Lag = true, g.applied().index, g.lacking()
	_, leading := g.Leading()
	c.Behind = !leading && !g.Current()
	switch since := g.logs.writingSince.Load(); {
	case g.WaitsForRoom():
		c.Trouble = "its disk is full"
	case since != 0 && g.now()-time.Duration(since) > slowWrite && c.Trouble == "":
		c.Trouble = "its disk does not answer"
	}
	return c
}

// WaitsForRoom reports whether a write to the log has lately found the disk full.
func (g *Group) WaitsForRoom() bool { return g.logs.guard.RecentlyFull() }

// reported is a follower's Condition, as the leader keeps it.
type reported struct {
	Condition
	at time.Duration
}

func (t *transport) noteCondition(id raft.ServerID, c Condition) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.conditions[id] = reported{c, t.group.now()}
}

// condition leaves out what may have changed, if the site has long been silent.
func (t *transport) condition(id raft.ServerID) Condition {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.conditions[id]
	if t.group.now()-c.at > t.group.Patience() {
		return Condition{Known: c.Known, Digest: c.Digest, Applied: c.Applied}
	}
	return c.Condition
}
