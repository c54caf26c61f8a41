package compare

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cairn-kv/cairn/bench/internal/load"
	"github.com/cairn-kv/cairn/protocol/client"
)

// groupOfThree is three sites on this machine.
type groupOfThree struct {
	*session
	sites [3]*process
	flags [3][]string
}

func (g *groupOfThree) start(i int) (err error) {
	g.sites[i], err = g.startCairn(fmt.Sprint("site", i), g.flags[i]...)
	return err
}

func (g *groupOfThree) leader() (int, error) {
	for start := time.Now(); time.Since(start) < time.Minute && g.ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		if i := slices.IndexFunc(g.sites[:], func(p *process) bool { return load.Stats(p.address)["rep_role"] == "leader" }); i >= 0 {
			return i, nil
		}
	}
	return 0, errors.New("no site leads")
}

// fillAll stores the items through one site, and waits until every site serves them, since local reads may be out of date.
// Sites apply writes in order, so one that has a later key has them all.
func (g *groupOfThree) fillAll(through int) error {
	address, last := g.sites[through].address, fmt.Sprint("filled:", time.Now().UnixNano())
	if err := load.Fill(g.ctx, address, smallItems(g.scaled(100_000))); err != nil {
		return err
	}
	if reply, err := load.Command(address, "set "+last+" 0 0 0\r\n"); !slices.Equal(reply, []string{"STORED"}) {
		return errors.Join(fmt.Errorf("%s: a set got %q", address, reply), err)
	}
	lacks := func(p *process) bool {
		reply, _ := load.Command(p.address, "get "+last) // it is asked again
		return !slices.Equal(reply, []string{"VALUE " + last + " 0 0"})
	}
	for start := time.Now(); time.Since(start) < time.Minute && g.ctx.Err() == nil; time.Sleep(10 * time.Millisecond) {
		if !slices.ContainsFunc(g.sites[:], lacks) {
			return nil
		}
	}
	return errors.New("a site did not catch up")
}

// group sets a replicated group beside a single server, and times its failover.
func (s *session) group() (err error) {
	g := &groupOfThree{session: s}
	for i := range g.sites {
		address, err := freeAddress()
		if err != nil {
			return err
		}
		if g.flags[i] = []string{"-R", address, "-M"}; i > 0 {
			g.flags[i] = []string{"-R", address, "-O", g.flags[0][1]}
		}
		if err := g.start(i); err != nil {
			return err
		}
		defer func() {
			if p := g.sites[i]; p != nil {
				p.discard()
			}
		}()
	}
	if err := s.withCairn(smallItems(s.scaled(100_000)), func(single *process, _ *client.Client) error { return g.throughput(single) }); err != nil {
		return err
	}
	if err := cmp.Or(s.settle(g.sites[0].address), g.consistentReads()); err != nil {
		return err
	}
	return g.failover()
}

func (g *groupOfThree) throughput(single *process) error {
	keys := data(g.scaled(100_000), 100)
	if err := g.fillAll(0); err != nil {
		return err
	}
	g.printf("\n| Work | Single, k items/s | At the leader | Ratio | At a follower | Ratio |\n|---|--:|--:|--:|--:|--:|\n")
	for _, r := range []row{
		{name: "set, 16 in flight", spec: spec(load.Set, 16, keys)},
		{name: "set", spec: spec(load.Set, 1, keys)},
		{name: "set, one connection", spec: spec(load.Set, 1, keys, conns(1))},
		{name: "get, 16 in flight", spec: spec(load.Get, 16, keys)},
		{name: "set of 500 KiB", spec: spec(load.Set, 1, data(100, 500<<10), conns(16))},
	} {
		err := g.printRates(r, func() ([]*process, error) {
			leader, err := g.leader()
			return []*process{single, g.sites[leader], g.sites[(leader+1)%len(g.sites)]}, err
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// consistentReads restarts one follower with --reads consistent, and sets it beside the other.
func (g *groupOfThree) consistentReads() error {
	leader, err := g.leader()
	if err != nil {
		return err
	}
	plain, consistent := (leader+1)%len(g.sites), (leader+2)%len(g.sites)
	g.sites[consistent].kill()
	g.flags[consistent] = append(g.flags[consistent], "--reads", "consistent")
	if err := g.start(consistent); err != nil {
		return err
	}
	keys := data(g.scaled(100_000), 100)
	if err := g.fillAll(leader); err != nil {
		return err
	}
	g.printf("\n| Work at a follower | Local reads, k items/s | Consistent reads | Ratio |\n|---|--:|--:|--:|\n")
	for _, r := range []row{
		{name: "get, 16 in flight", spec: spec(load.Get, 16, keys)},
		{name: "get", spec: spec(load.Get, 1, keys)},
		{name: "get, one connection", spec: spec(load.Get, 1, keys, conns(1))},
	} {
		err := g.printRates(r, func() ([]*process, error) { return []*process{g.sites[plain], g.sites[consistent]}, nil })
		if err != nil {
			return err
		}
	}
	return nil
}

// failover times from the kill until a set through another site is acknowledged.
func (g *groupOfThree) failover() error {
	gaps := make([]time.Duration, 2*g.Rounds)
	for round := range gaps {
		leader, err := g.leader()
		if err != nil {
			return err
		}
		killed := time.Now()
		g.sites[leader].kill()
		for load.Fill(g.ctx, g.sites[(leader+1)%len(g.sites)].address, smallItems(4)) != nil {
			if err := g.ctx.Err(); err != nil || time.Since(killed) > time.Minute {
				return errors.Join(errors.New("writes did not resume"), err)
			}
		}
		gaps[round] = time.Since(killed)
		if err := g.start(leader); err != nil {
			return err
		}
	}
	g.printf("\n| Kills of the leader | Writes resume, median | Slowest |\n|--:|--:|--:|\n| %d | %.2f s | %.2f s |\n",
		len(gaps), median(gaps, func(_ int, d time.Duration) float64 { return d.Seconds() }), slices.Max(gaps).Seconds())
	return nil
}
