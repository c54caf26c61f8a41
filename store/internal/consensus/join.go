package consensus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hashicorp/raft"
	"golang.org/x/time/rate"
)

// foundingWait is long enough for every member of a running group to have dialled
// this address, if the group counts it among its sites.
const foundingWait = 2*surveyEvery + 2*Tick

// enter makes a new site a member of some group.
func (g *Group) enter(ctx context.Context) error {
	through := g.config.Join
	if g.config.Found {
		// The directory may be new only because its disk was lost.
		if theirs, err := g.greetOnce(ctx, raft.ServerAddress(through)); errors.As(err, new(refusal)) {
			return err
		} else if theirs.Group == "" {
			return g.found(ctx)
		}
	}
	if empty, err := g.machine.Empty(); err != nil || !empty {
		return cmp.Or(err, fmt.Errorf("it holds items of its own, which joining the group of %s would replace: join with a new directory", through))
	}
	var group string
	err := g.persist(ctx, func() error {
		theirs, err := g.greetOnce(ctx, raft.ServerAddress(through))
		if group = theirs.Group; err == nil && group == "" {
			err = fmt.Errorf("site %s is in no group yet", through)
		}
		return err
	})
	if err == nil {
		err = g.prepare()
	}
	if err != nil {
		return err
	}
	return g.amend(func(id *identity) { id.Group, id.Joining = group, through })
}

func (g *Group) greetOnce(ctx context.Context, address raft.ServerAddress) (hello, error) {
	if address == "" {
		return hello{}, errAway
	}
	c, theirs, err := g.dial(ctx, address, forHello)
	if err == nil {
		_ = c.Close() // all has been said
	}
	return theirs, err
}

// persist tries until it succeeds or is refused, since sites may be started in any order.
func (g *Group) persist(ctx context.Context, try func() error) error {
	complain := rate.Sometimes{Interval: 10 * time.Second}
	for start := time.Now(); ; {
		err := cmp.Or(g.Err(), try())
		if errors.As(err, new(refusal)) {
			return fmt.Errorf("cannot join: %w", err)
		} else if err == nil || g.Err() != nil {
			return err
		}
		if time.Since(start) > 2*time.Second {
			complain.Do(func() { g.config.Logger.Warn("waiting to join the group", "reason", err.Error()) })
		}
		if err := pause(ctx, 2*Tick); err != nil {
			return err
		}
	}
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
	return g.amend(func(id *identity) { id.Group = newID() })
}

// finishJoining enters with no vote, and asks for one only when it has caught up. So
// a site that is slow to fill, or never does, cannot cost the group its majority.
func (g *Group) finishJoining(ctx context.Context) error {
	through := g.identity.Load().Joining
	if through == "" {
		return nil
	}
	err := g.persist(ctx, func() error {
		leader := g.leader()
		if leader == "" {
			theirs, err := g.greetOnce(ctx, raft.ServerAddress(cmp.Or(g.config.Join, through)))
			if leader = theirs.Leader; err == nil && theirs.Group != g.Name() && theirs.Group != "" {
				err = refusal{errors.New("it began to join another group: move the directory aside, and join again")}
			}
			if err != nil {
				return err
			}
		}
		status, err := g.orderAt(leader, order{Verb: admit, Site: string(g.self().Address)})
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
		if _, err = g.orderAt(leader, order{Verb: promote, Site: g.config.Address}); err != nil {
			return errors.New(err.Error()) // a refusal of this passes
		}
		return nil
	})
	if err != nil {
		return err
	}
	g.changing.Lock()
	defer g.changing.Unlock()
	return g.amend(func(id *identity) { id.Joining = "" })
}

// noteClaim records that a member of another group has taken this site for one of its own.
func (g *Group) noteClaim(by string) {
	if g.claimant.Store(&by); g.Name() != "" {
		g.rivalAt.Store(new(time.Now()))
		g.rivalled.Do(func() {
			g.config.Logger.Warn("another group counts this address among its sites; if this site lost its directory "+
				"and founded a second group, stop it, move the new directory aside, and join with -O", "site", by)
		})
	}
}

// Rivalled reports whether this site is a group of one, at an address that another
// group is calling. It has then most likely lost its disk, and founded a second group.
func (g *Group) Rivalled() bool {
	at := g.rivalAt.Load()
	return at != nil && time.Since(*at) < Patience && len(g.servers()) == 1
}
