package archive

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"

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

// Restore describes one.
type Restore struct {
	Moment

	// Prefix, if set, lets it leave out the items that do not have it.
	Prefix []byte

	// Begin is told how many stored bytes a phase will read, and Progress of each few that it has read.
	Begin, Progress func(phase string, bytes int64)

	Warn func(error) // of damage that it has got round
}

// begin returns what counts a phase's progress.
func (r Restore) begin(phase string, total int64) func(bytes int64) {
	r.Begin(phase, total)
	return func(bytes int64) { r.Progress(phase, bytes) }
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
	bases := slices.DeleteFunc(t.wholeBases(), func(b base) bool { return b.time > until })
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
		if first = cmp.Or(first, err); !inBase || !errors.Is(err, damage.ErrDamaged) {
			break
		}
	}
	return Moment{}, first
}

// restoreFrom also reports whether its error is about the base.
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
	err = a.replayBase(ctx, b, r.begin("reading the base", b.size), add)
	if inBase = err != nil; !inBase {
		reached, err = a.replayLog(ctx, p, until, r.begin("replaying the log", p.logSize()), add)
	}
	var partial bool
	if err = cmp.Or(err, replay.finish(), syncing.Wait()); err == nil {
		partial, err = settle(d, r)
	}
	if err = cmp.Or(err, d.Close()); err == nil && partial {
		r.Prefix = nil
		return a.restoreFrom(ctx, r, t, b, until, path)
	}
	return reached, inBase, err
}

// settle drops a flush that had not been carried out at a chosen time, since it would empty the store now. It
// reports whether a range change is under way that may need the items that were left out.
func settle(d *datadir.Dir, r Restore) (partial bool, err error) {
	flushAt, err := index.ReadNumber(d.DB, record.FlushAtKey)
	if err == nil && r.Time != 0 && flushAt != 0 {
		err = d.Log.Write(func(b *pebble.Batch) error { return b.Delete([]byte(record.FlushAtKey), nil) })
	}
	return partial, cmp.Or(err, index.ReadJobs(d.DB, func(uint64, []byte) { partial = len(r.Prefix) > 0 }))
}

func (a *Archive) replayBase(ctx context.Context, b base, progress func(bytes int64), visit func(frame) error) (err error) {
	var unshown int64
	for part := 1; part <= b.parts && err == nil; part++ {
		err = a.readCounting(ctx, b.partName(part), &unshown, func(f frame) error {
			progress(unshown)
			unshown = 0
			return visit(f)
		})
	}
	return err
}

// replayLog visits the commits after the base, up to a time. It returns the time of the last.
func (a *Archive) replayLog(ctx context.Context, p plan, until int64, progress func(bytes int64), visit func(frame) error) (reached int64, err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	reached, at := p.base.time, p.base.stamp
	for next := range a.fetchAhead(ctx, p.pieces) {
		joined, before := next.from == at, at
		err := next.read(func(f frame) error {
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
		progress(next.size)
	}
	return reached, ctx.Err()
}

// fetched is a piece that is ready to be read.
type fetched struct {
	piece
	read func(visit func(frame) error) error
}

// fetchAhead yields the pieces in order, until ctx ends.
func (a *Archive) fetchAhead(ctx context.Context, pieces []piece) <-chan fetched {
	ready := make(chan fetched, fetchesAhead)
	go func() {
		defer close(ready)
		for _, p := range pieces {
			next := fetched{p, func(visit func(frame) error) error { return a.read(ctx, p.name(), visit) }}
			if p.size <= smallPiece {
				next.read = a.prefetch(ctx, p.name())
			}
			select {
			case ready <- next:
			case <-ctx.Done():
				return
			}
		}
	}()
	return ready
}

func (a *Archive) prefetch(ctx context.Context, name string) func(visit func(frame) error) error {
	var content []byte
	done := make(chan error, 1)
	go func() {
		r, err := a.bucket.Get(ctx, name)
		if err == nil {
			content, err = io.ReadAll(io.LimitReader(r, smallPiece+1))
			_ = r.Close() // it was only read
		}
		done <- missing(a.bucket.Locate(name), err)
	}()
	return func(visit func(frame) error) error {
		if err := <-done; err != nil {
			return err
		}
		return decode(bytes.NewReader(content), name, a.bucket.Locate(name), a.identities, visit)
	}
}
