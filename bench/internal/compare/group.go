package compare

import (
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
)

// groupOfThree is three sites on this machine.
type groupOfThree struct {
	*session
	sites [3]*process
	flags [3][]string
}

func (g *groupOfThree) start(i int) { g.sites[i] = g.startCairn(fmt.Sprint("site", i), g.flags[i]...) }

func (g *groupOfThree) leader() (i int) {
	g.await("no site leads", func() bool {
		i = slices.IndexFunc(g.sites[:], func(p *process) bool { return load.Stats(p.address)["rep_role"] == "leader" })
		return i >= 0
	})
	return i
}

// fillAll stores the items through one site, and waits until every site serves them, since local reads may be out of date.
// Sites apply writes in order, so one that has a later key has them all.
func (g *groupOfThree) fillAll(through int) {
	address := g.sites[through].address
	last := fmt.Sprint("filled:", time.Now().UnixNano())
	g.must(load.Fill(g.ctx, address, smallItems(g.scaled(100_000))))
	if reply, err := load.Command(address, "set "+last+" 0 0 0\r\n"); !slices.Equal(reply, []string{"STORED"}) {
		g.must(errors.Join(fmt.Errorf("%s: a set got %q", address, reply), err))
	}
	lacks := func(p *process) bool {
		reply, _ := load.Command(p.address, "get "+last) // it is asked again
		return !slices.Equal(reply, []string{"VALUE " + last + " 0 0"})
	}
	g.await("a site did not catch up", func() bool { return !slices.ContainsFunc(g.sites[:], lacks) })
}

// group sets a replicated group beside a single server, and times its failover.
func (s *session) group() {
	g := &groupOfThree{session: s}
	for i := range g.sites {
		address := s.freeAddress()
		g.flags[i] = []string{"-R", address, "-M"}
		if i > 0 {
			g.flags[i] = []string{"-R", address, "-O", g.flags[0][1]}
		}
		g.start(i)
		defer func() { g.sites[i].discard() }() // by then it may be another process
	}
	g.throughput()
	s.awaitIdle(g.sites[0].address)
	g.consistentReads()
	g.failover()
}

func (g *groupOfThree) throughput() {
	single := g.startCairn("alone")
	defer single.discard()
	g.fill(single.address, smallItems(g.scaled(100_000)))
	g.fillAll(0)
	fmt.Printf("\n| Work | Single, k items/s | At the leader | Ratio | At a follower | Ratio |\n|---|--:|--:|--:|--:|--:|\n")
	servers := func() []*process {
		leader := g.leader()
		return []*process{single, g.sites[leader], g.sites[(leader+1)%len(g.sites)]}
	}
	keys := data(g.scaled(100_000), 100)
	g.printRates(servers,
		row{name: "set, 16 in flight", spec: spec(load.Set, 16, keys)},
		row{name: "set", spec: spec(load.Set, 1, keys)},
		row{name: "set, one connection", spec: spec(load.Set, 1, keys, conns(1))},
		row{name: "get, 16 in flight", spec: spec(load.Get, 16, keys)},
		row{name: "set of 500 KiB", spec: spec(load.Set, 1, data(100, 500<<10), conns(16))},
	)
}

// consistentReads restarts one follower with --reads consistent, and sets it beside the other.
func (g *groupOfThree) consistentReads() {
	leader := g.leader()
	plain, consistent := (leader+1)%len(g.sites), (leader+2)%len(g.sites)
	g.sites[consistent].kill()
	g.flags[consistent] = append(g.flags[consistent], "--reads", "consistent")
	g.start(consistent)
	g.fillAll(leader)
	fmt.Printf("\n| Work at a follower | Local reads, k items/s | Consistent reads | Ratio |\n|---|--:|--:|--:|\n")
	keys := data(g.scaled(100_000), 100)
	g.printRates(func() []*process { return []*process{g.sites[plain], g.sites[consistent]} },
		row{name: "get, 16 in flight", spec: spec(load.Get, 16, keys)},
		row{name: "get", spec: spec(load.Get, 1, keys)},
		row{name: "get, one connection", spec: spec(load.Get, 1, keys, conns(1))},
	)
}

// failover times from the kill until a set through another site is acknowledged.
func (g *groupOfThree) failover() {
	gaps := make(series, 2*g.Rounds)
	for round := range gaps {
		leader := g.leader()
		killed := time.Now()
		g.sites[leader].kill()
		for load.Fill(g.ctx, g.sites[(leader+1)%len(g.sites)].address, smallItems(4)) != nil {
			if err := g.ctx.Err(); err != nil || time.Since(killed) > time.Minute {
				g.must(errors.Join(errors.New("writes did not resume"), err))
			}
		}
		gaps[round] = time.Since(killed).Seconds()
		g.start(leader)
	}
	fmt.Printf("\n| Kills of the leader | Writes resume, median | Slowest |\n|--:|--:|--:|\n| %d | %.2f s | %.2f s |\n",
		len(gaps), gaps.median(), slices.Max(gaps))
}
