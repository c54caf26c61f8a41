package archive

import "context"

// forks notices two copies of a store that have both gone on with one timeline. One server's pieces can overlap
// too, if an upload from before its restart came late, but a run of its never comes back after another.
type forks struct {
	err error

	run     uint64
	ended   map[uint64]bool
	newRuns map[Stamp]bool // the stamps from which one has begun
}

// see takes the pieces in the order of their ends.
func (f *forks) see(a *Archive, p piece) {
	if f.err != nil || p.to.Run == f.run {
		return
	}
	if f.ended == nil {
		f.ended, f.newRuns = map[uint64]bool{}, map[Stamp]bool{}
	}
	if f.newRuns[p.from] || f.ended[p.to.Run] {
		f.err = damagedf("two servers have written to %s since about %s, and a restore gives the writes of only one: give each an archive of its own",
			a.bucket.Locate(p.timeline), describeTime(p.start))
	}
	if f.ended[f.run], f.run = true, p.to.Run; p.from.Run != p.to.Run {
		f.newRuns[p.from] = true
	}
}

// otherWriter looks for a piece that ends after since, and that is not of the given timeline and run. It returns
// the latest, whose end is 0 if there is none.
func (a *Archive) otherWriter(ctx context.Context, own string, run uint64, since int64) (found piece, err error) {
	all, err := a.timelines(ctx)
	for i := 0; i < len(all) && err == nil; i++ {
		switch t := all[i]; {
		case t.last == nil || t.last.end <= since:
		case t.name == own:
			err = a.eachPiece(ctx, t, formatTime(hourLayout, since), func(p piece) bool {
				if p.end > since && p.to.Run != run {
					found = p
				}
				return true
			})
		case found.timeline != own && t.last.end > found.end:
			found = *t.last
		}
	}
	return found, err
}
