package consensus

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"
)

// maxReplaced bounds the former groups that a hello names.
const maxReplaced = 16

// Seize makes this site the only member of a new group, with every entry that it
// has. It is refused while the old group has a leader.
func (g *Group) Seize(ctx context.Context) error {
	for start := time.Now(); g.Silence() < g.Patience(); {
		if leader := g.leader(); leader != "" && time.Since(start) > 3*g.config.ElectionTimeout {
			return fmt.Errorf("the group has a leader, %s, so nothing needs to be forced", hostPort(leader))
		}
		if err := pause(ctx, Tick); err != nil {
			return err
		}
	}
	if g.Removed() {
		return fmt.Errorf("%w, so it lacks the group's later writes", ErrRemoved)
	}
	for _, theirs := range g.greetAll(g.servers(), greetTimeout/3) {
		if theirs.Group == g.Name() && theirs.Leader != "" {
			return fmt.Errorf("the group has a leader, %s, although that is not in touch with this site", hostPort(theirs.Leader))
		}
	}
	g.changing.Lock()
	defer g.changing.Unlock()
	if err := g.life.Err(); err != nil {
		return err
	}
	former := g.servers()
	err := g.run.Load().shutdown()
	if err == nil {
		err = g.amend(func(id *identity) {
			id.Replaces = slices.Concat([]string{id.Group}, id.Replaces[:min(len(id.Replaces), maxReplaced)])
			id.Group, id.Seizing = newID(), true
		})
	}
	if err == nil {
		err = g.startRaft()
	}
	if err != nil {
		g.Fail(err)
		return err
	}
	g.view.Store(nil)
	g.config.Logger.Warn("took the group over by force: the other sites must join again, with new directories")
	g.workers.Go(func() { g.greetAll(former, greetTimeout) })
	return nil
}

func (g *Group) finishSeizing(t raft.Transport) error {
	alone := raft.Configuration{Servers: []raft.Server{g.self()}}
	if err := raft.RecoverCluster(g.raftConfig(), g.machine, g.logs.cached, g.logs, snapshots{g}, t, alone); err != nil {
		return err
	}
	if err := g.machine.exclusively(func() error { return g.machine.SkipAhead(g.logs.settled.Load()) }); err != nil {
		return err
	}
	return g.amend(func(id *identity) { id.Seizing = false })
}
