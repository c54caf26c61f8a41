package serve

import (
	"cmp"
	"context"
	"fmt"
	"net"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
)

// engine is what a server serves: a DB, or a Member of a group.
type engine struct {
	served
	db     *store.DB
	member *store.Member // nil on a single server
}

// served is what a DB and a Member have in common.
type served interface {
	store.Ordered
	Health() error
	Failed() <-chan struct{}
	Err() error
}

// prepareSite does what may need root: it reads the sites' credentials, and
// listens for them. A single server gets no Listener.
func (p *process) prepareSite(ctx context.Context) (o store.GroupOptions, err error) {
	g := p.Group
	if g.Site == "" {
		return o, nil
	}
	o = store.GroupOptions{
		Address: g.Site, Found: g.Master, Replica: g.Replica, LogSize: g.LogSize, Jobs: rangeops.Runner{Logger: p.log},
		Settings: p.SharedSettings(), ElectionTimeout: g.ElectionTimeout, ConsistentReads: g.ConsistentReads, VerifyEvery: g.VerifyEvery,
	}
	if g.Join != g.Site {
		o.Join = g.Join
	}
	if o.Proof, err = readSiteCredentials(g); err != nil {
		return o, err
	}
	if readableByAll(g.Secret) {
		p.warn("every user of this machine can read the sites' secret")
	}
	if o.Listener, err = new(net.ListenConfig).Listen(ctx, "tcp", cmp.Or(g.Listen, g.Site)); err != nil {
		return o, fmt.Errorf("cannot listen for other sites (-R): %w", err)
	}
	return o, nil
}

// prepareArchive reads the archive's keys, which may need root.
func (p *process) prepareArchive() error {
	a := p.Archive
	if a.Dest == "" {
		return nil
	}
	to, err := a.At(a.Dest)
	p.Store.Archive = store.ArchiveOptions{To: to, Every: a.Every, Keep: a.Keep, Backlog: a.Backlog}
	return err
}

func (p *process) openEngine(ctx context.Context, site store.GroupOptions) (engine, error) {
	if site.Listener == nil {
		db, err := store.Open(p.DataDir, p.Store)
		return engine{served: db, db: db}, err
	}
	member, err := store.OpenMember(ctx, p.DataDir, p.Store, site)
	if err != nil {
		return engine{}, err
	}
	return engine{member, member.Local(), member}, nil
}

// checkAssumedCap keeps a cap that nobody gave from evicting a store that was filled without it.
func (p *process) checkAssumedCap() error {
	if !p.AssumedCap || !p.Store.Evict {
		return nil
	}
	used := store.Allocated(p.DataDir)
	if used > p.Store.MaxDisk/4*5 { // a compaction may have taken a quarter more
		return fmt.Errorf("the data directory %q holds %d MiB, and the default cap of %d MiB would evict from it: give the cap with --max-disk SIZE",
			p.DataDir, used/mib, p.Store.MaxDisk/mib)
	}
	return nil
}
