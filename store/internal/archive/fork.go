package archive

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
			a.bucket.Locate(p.timeline), FormatTime(p.start))
	}
	if f.ended[f.run], f.run = true, p.to.Run; p.from.Run != p.to.Run {
		f.newRuns[p.from] = true
	}
}
