package serve

import (
	"cmp"
	"context"
	"fmt"
	"net"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// engine is what a server serves: a DB, or a Member of a group.
type engine struct {
	fallible
	db     *store.DB
	member *store.Member // nil on a single server
}

type fallible interface {
	store.Ordered
	Failed() <-chan struct{}
	Err() error
}

// Health implements metrics.Subject.
func (e engine) Health() error {
	if e.member != nil {
		return e.member.Health()
	}
	return e.db.Health()
}

// Leads implements metrics.Subject.
func (e engine) Leads() bool { return e.member == nil || e.member.Leads() }

// prepareSite does what may need root: it reads the sites' credentials, and
// listens for them. A single server gets no Listener.
func prepareSite(ctx context.Context, c *config.Config, log hclog.Logger) (o store.GroupOptions, err error) {
	g := c.Group
	if g.Site == "" {
		return o, nil
	}
	o = store.GroupOptions{Address: g.Site, Found: g.Master, Replica: g.Replica, LogSize: g.LogSize, Jobs: rangeops.Runner{Logger: log}}
	o.Settings, o.ElectionTimeout, o.ConsistentReads, o.VerifyEvery = c.SharedSettings(), g.ElectionTimeout, g.ConsistentReads, g.VerifyEvery
	if g.Join != g.Site {
		o.Join = g.Join
	}
	if o.Proof, err = readProof(g); err != nil {
		return o, err
	}
	if readableByAll(g.Secret) {
		c.Warnings = append(c.Warnings, "every user of this machine can read the sites' secret")
	}
	if o.Listener, err = new(net.ListenConfig).Listen(ctx, "tcp", cmp.Or(g.Listen, g.Site)); err != nil {
		return o, fmt.Errorf("cannot listen for other sites (-R): %w", err)
	}
	return o, nil
}

// prepareArchive reads the archive's keys, which may need root.
func prepareArchive(c *config.Config) error {
	a := c.Archive
	if a.Dest == "" {
		return nil
	}
	to, err := a.At(a.Dest)
	c.Store.Archive = store.ArchiveOptions{To: to, Every: a.Every, Keep: a.Keep, Backlog: a.Backlog}
	return err
}

func openEngine(ctx context.Context, c config.Config, site store.GroupOptions) (engine, error) {
	if site.Listener == nil {
		db, err := store.Open(c.DataDir, c.Store)
		return engine{fallible: db, db: db}, err
	}
	member, err := store.OpenMember(ctx, c.DataDir, c.Store, site)
	if err != nil {
		return engine{}, err
	}
	return engine{member, member.Local(), member}, nil
}
