package archive

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"sync"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"
	"github.com/hashicorp/go-hclog"
	"golang.org/x/sync/errgroup"

	"github.com/cairn-kv/cairn/store/internal/clock"
	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

const (
	restoreMemory = 192 << 20

	// So many small pieces are fetched at once, since each takes a round trip.
	fetchesAhead = 8
	smallPiece   = 1 << 20

	// maxFallbacks is how many earlier bases a restore tries if one is damaged.
	maxFallbacks = 2
)

// Restore describes a restore.
type Restore struct {
	Moment

	// Prefix, if set, lets it leave out the items that do not have it.
	Prefix []byte

	// Begin is told how many stored bytes a phase will read. What it returns is told of each few that have been read.
	Begin func(phase string, total int64) (progress func(bytes int64))

	Warn func(error) // of damage that it has got round
}

// Restore makes a data directory at path, which must not exist. It returns the time of the latest write in it, and the timeline.
func (a *Archive) Restore(ctx context.Context, r Restore, path string) (Moment, error) {
	c, err := a.contents(ctx)
	if err != nil {
		return Moment{}, err
	}
	for _, fault := range c.faults {
		r.Warn(fault)
	}
	t, err := choose(c.timelines, r.Moment)
	if err != nil {
		return Moment{}, err
	}
	until := cmp.Or(r.Time, t.end()+1)
	bases := slices.DeleteFunc(slices.Clone(t.whole), func(b base) bool { return b.time > until })
	slices.Reverse(bases)
	var first error
	for _, b := range bases[:min(len(bases), 1+maxFallbacks)] {
		reached, inBase, err := a.restoreFrom(ctx, r, t, b, until, path)
		if err == nil {
			if first != nil {
				r.Warn(fmt.Errorf("%w, so an earlier base was used", first))
			}
			if c.owner != nil {
				err = datadir.WriteIdentity(vfs.Default, path, identityFrom(c.owner))
			}
			return Moment{reached, t.name}, err
		}
		first = cmp.Or(first, err)
		if !inBase || !errors.Is(err, damage.ErrDamaged) {
			break
		}
	}
	return Moment{}, first
}

// restoreFrom is a Restore that begins with the given base. It also reports whether its error is about that base.
func (a *Archive) restoreFrom(ctx context.Context, r Restore, t *timeline, b base, until int64, path string) (reached int64, inBase bool, err error) {
	p, err := a.planFrom(ctx, t, b, until)
	if err != nil {
		return 0, false, err
	}
	if p.forked != nil {
		r.Warn(p.forked)
	}
	if err := os.RemoveAll(path); err != nil {
		return 0, false, err
	}
	d, err := datadir.Open(path, datadir.Config{
		FS: vfs.Default, Budget: index.Budget{Memory: restoreMemory, Cache: restoreMemory / 3, Room: math.MaxInt64},
		Logger: hclog.NewNullLogger(), Now: clock.Now, OnChange: func() {},
	})
	if err != nil {
		return 0, false, err
	}
	var syncing errgroup.Group
	syncing.SetLimit(1)
	replay := newReplayer(func(batch []byte) error {
		defer syncing.TryGo(d.Log.Sync) // so that the disk works meanwhile, and not only at the end of each segment
		return d.Log.Commit(batch)
	}, r.Prefix)
	add := func(f frame) error { return cmp.Or(replay.add(f.effects), ctx.Err()) }
	err = a.readBase(ctx, b, r.Begin("reading the base", b.size), add)
	inBase = err != nil
	if err == nil {
		reached, err = a.replayLog(ctx, p, until, r.Begin("replaying the log", p.logSize), add)
	}
	err = cmp.Or(err, replay.finish(), syncing.Wait()) // both must end, even after a failure
	var partial bool
	if err == nil {
		partial, err = finishState(d, r)
	}
	err = cmp.Or(err, d.Close())
	if err == nil && partial {
		r.Prefix = nil
		return a.restoreFrom(ctx, r, t, b, until, path)
	}
	return reached, inBase, err
}

// finishState drops a flush that had not been carried out at a chosen time, since it would empty the store now. It
// reports whether a range change is under way that may need the items that were left out.
func finishState(d *datadir.Dir, r Restore) (partial bool, err error) {
	flushAt, err := index.ReadNumber(d.DB, record.FlushAtKey)
	if err == nil && r.Time != 0 && flushAt != 0 {
		err = d.Log.Write(func(b *pebble.Batch) error { return b.Delete([]byte(record.FlushAtKey), nil) })
	}
	if err == nil {
		err = index.ReadJobs(d.DB, func(uint64, []byte) { partial = len(r.Prefix) > 0 })
	}
	return partial, err
}

// readBase reads a base's parts in turn.
func (a *Archive) readBase(ctx context.Context, b base, fetched meter, visit func(frame) error) (err error) {
	for part := 1; part <= b.parts && err == nil; part++ {
		err = a.read(ctx, b.partName(part), fetched, visit)
	}
	return err
}

// replayLog visits the commits after the base, up to a time. It returns the time of the last.
func (a *Archive) replayLog(ctx context.Context, p plan, until int64, progress func(bytes int64), visit func(frame) error) (reached int64, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	reached, at := p.base.time, p.base.stamp
	var ahead []func(visit func(frame) error) error // reads this piece, and the next few
	for i, next := range p.pieces {
		for len(ahead) <= fetchesAhead && i+len(ahead) < len(p.pieces) {
			ahead = append(ahead, a.prefetch(ctx, p.pieces[i+len(ahead)]))
		}
		joined, before := next.from == at, at
		err := ahead[0](func(f frame) error {
			switch {
			case !joined:
				joined = f.stamp == at
				return nil
			case f.time > until: // the rest is read for its checksum
				return nil
			}
			reached, at = max(reached, f.time), f.stamp
			return visit(f)
		})
		if err == nil && !joined {
			err = damagedf("%s does not go on from %s", a.bucket.Locate(next.name()), before)
		}
		if errors.Is(err, damage.ErrDamaged) {
			return 0, restorableUpTo(next.start-1, err)
		} else if err != nil {
			return 0, err
		}
		ahead = slices.Delete(ahead, 0, 1)
		progress(next.size)
	}
	return reached, ctx.Err()
}

// prefetch returns the function that reads a piece. If that is small, it is fetched meanwhile.
func (a *Archive) prefetch(ctx context.Context, p piece) func(visit func(frame) error) error {
	name := p.name()
	if p.size > smallPiece {
		return func(visit func(frame) error) error { return a.read(ctx, name, nil, visit) }
	}
	fetch := sync.OnceValues(func() ([]byte, error) { return a.fetch(ctx, name, smallPiece+1) })
	go func() { _, _ = fetch() }() // the read gets the outcome
	return func(visit func(frame) error) error {
		content, err := fetch()
		if err != nil {
			return a.explainMissing(name, err)
		}
		return decode(bytes.NewReader(content), name, a.bucket.Locate(name), a.identities, visit)
	}
}
