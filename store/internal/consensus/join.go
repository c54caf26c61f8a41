package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hashicorp/raft"
	"golang.org/x/time/rate"
)

// foundingWait is long enough for every member of a running group to have dialled
// this address, if the group counts it among its sites.
const foundingWait = 2*pollEvery + 2*Tick

// enter makes a new site a member of some group.
func (g *Group) enter(ctx context.Context) error {
	through := g.config.Join
	if g.config.Found {
		// The directory may be new only because its disk was lost.
		switch theirs, err := g.greetOnce(ctx, raft.ServerAddress(through)); {
		case errors.As(err, new(refusal)):
			return err
		case theirs.Group == "":
			return g.found(ctx)
		}
	}
	if empty, err := g.machine.Empty(); err != nil || !empty {
		return cmp.Or(err, fmt.Errorf("it holds items of its own, which joining the group of %s would replace: join with a new directory", through))
	}
	var theirs hello
	err := g.retryJoining(ctx, func() (err error) {
		theirs, err = g.greetOnce(ctx, raft.ServerAddress(through))
		if err == nil && theirs.Group == "" {
			return fmt.Errorf("site %s is in no group yet", through)
		}
		return err
	})
	if err != nil {
		return err
	}
	if err := g.prepare(); err != nil {
		return err
	}
	return g.changeIdentity(func(id *identity) { id.Group, id.Joining = theirs.Group, through })
}

// retryJoining tries until it succeeds or is refused, since sites may be started in any order.
func (g *Group) retryJoining(ctx context.Context, try func() error) error {
	complain := rate.Sometimes{Interval: 10 * time.Second}
	for start := time.Now(); g.Err() == nil; {
		switch err := try(); {
		case errors.As(err, new(refusal)):
			return fmt.Errorf("cannot join: %w", err)
		case err == nil, g.Err() != nil:
			return err
		case time.Since(start) > 2*time.Second:
			complain.Do(func() { g.config.Logger.Warn("waiting to join the group", "reason", err.Error()) })
		}
		if err := pause(ctx, 2*Tick); err != nil {
			return err
		}
	}
	return g.Err()
}

func (g *Group) prepare() (err error) {
	if g.logs, err = createLogs(g); err != nil {
		return err
	}
	return g.machine.Reset()
}

// found begins the log with a snapshot, so that whoever joins is sent the data that was here before.
func (g *Group) found(ctx context.Context) error {
	if err := pause(ctx, foundingWait); err != nil {
		return err
	}
	if by := g.claimant.Load(); by != nil {
		return fmt.Errorf("it is in no group, but the group of %q counts this address among its sites: join that with -O, so as not to found a second", *by)
	}
	if err := g.prepare(); err != nil {
		return err
	}
	config, alone := g.raftConfig(), raft.Configuration{Servers: []raft.Server{g.self()}}
	if err := raft.BootstrapCluster(config, g.logs, g.logs, snapshots{g}, nil, alone); err != nil {
		return err
	}
	if err := raft.RecoverCluster(config, g.machine, g.logs, g.logs, snapshots{g}, nil, alone); err != nil {
		return err
	}
	g.config.Logger.Info("founding a group")
	return g.changeIdentity(func(id *identity) { id.Group = newID() })
}

// finishJoining enters with no vote, and asks for one only when it has caught up. So
// a site that is slow to fill, or never does, cannot cost the group its majority.
func (g *Group) finishJoining(ctx context.Context) error {
	through := g.identity.Load().Joining
	if through == "" {
		return nil
	}
	if err := g.retryJoining(ctx, func() error { return g.askToJoin(ctx, cmp.Or(g.config.Join, through)) }); err != nil {
		return err
	}
	g.changing.Lock()
	defer g.changing.Unlock()
	return g.changeIdentity(func(id *identity) { id.Joining = "" })
}

func (g *Group) askToJoin(ctx context.Context, through string) error {
	leader := g.leader()
	if leader == "" {
		theirs, err := g.greetOnce(ctx, raft.ServerAddress(through))
		if err != nil {
			return err
		}
		if theirs.Group != g.Name() && theirs.Group != "" {
			return refusal{errors.New("it began to join another group: move the directory aside, and join again")}
		}
		leader = theirs.Leader
	}
	status, err := g.sendCommand(leader, command{Verb: admit, Site: string(g.self().Address)})
	if errors.Is(err, ErrNotSent) { // it may name a dead leader, whose address a new site has
		return errors.New(err.Error())
	} else if err != nil {
		return err
	}
	for g.run.Load().AppliedIndex() < status.Index {
		if g.leader() != leader || pause(ctx, Tick/5) != nil {
			return fmt.Errorf("the leader has not reached this site at %s", g.config.Address)
		}
	}
	if g.config.Replica {
		return nil
	}
	if _, err = g.sendCommand(leader, command{Verb: promote, Site: g.config.Address}); err != nil {
		return errors.New(err.Error()) // so that a refusal is tried again too
	}
	return nil
}

// noteClaim records that a member of another group has taken this site for one of its own.
func (g *Group) noteClaim(by string) {
	g.claimant.Store(&by)
	if g.Name() != "" {
		g.rivalAt.Store(new(time.Now()))
		g.warnings.log(g.config.Logger, "another group counts this address among its sites; if this site lost its directory "+
			"and founded a second group, stop it, move the new directory aside, and join with -O", "site", by)
	}
}

// Rivalled reports whether this site is a group of one, at an address that another
// group is calling. It has then most likely lost its disk, and founded a second group.
func (g *Group) Rivalled() bool {
	at := g.rivalAt.Load()
	return at != nil && time.Since(*at) < MinRequestTimeout && len(g.servers()) == 1
}

// maxReplaced bounds the former groups that a hello names.
const maxReplaced = 16

// Seize makes this site the only member of a new group, with every entry that it
// has. It is refused while the old group has a leader.
func (g *Group) Seize(ctx context.Context) error {
	for start := time.Now(); g.Silence() < g.RequestTimeout(); {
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
		err = g.changeIdentity(func(id *identity) {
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
	if err := g.machine.exclusively(func() error { return g.machine.SkipAhead(g.logs.snapshotIndex()) }); err != nil {
		return err
	}
	return g.changeIdentity(func(id *identity) { id.Seizing = false })
}
