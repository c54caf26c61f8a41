package archive

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"strings"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Moment is a state to restore. With no Time it is the latest, and with no Timeline it is in the latest
// timeline that has the time.
type Moment struct {
	Time     int64
	Timeline string
}

// ErrOutside is wrapped by the refusal of a Moment that the archive does not have.
var ErrOutside = errors.New("outside the archive")

// contents is what an archive can restore.
type contents struct {
	owner     datadir.Identity // nil if the marker is lost
	timelines []*timeline      // those that have a whole base
	faults    []error          // that do not keep those from being restored
}

func (a *Archive) contents(ctx context.Context) (c contents, err error) {
	c.owner, err = a.owner(ctx)
	unmarked := errors.Is(err, fs.ErrNotExist)
	if err = a.explainMissing(disk.ArchiveFile, err); errors.Is(err, damage.ErrDamaged) {
		c.faults = append(c.faults, fmt.Errorf("%w, so a store that is restored from here must archive to a new place", err))
	} else if err != nil {
		return c, err
	}
	all, err := a.timelines(ctx)
	if err != nil {
		return c, err
	}
	c.timelines = slices.DeleteFunc(slices.Clone(all), func(t *timeline) bool { return len(t.whole) == 0 })
	for _, t := range all {
		if len(t.whole) == 0 && t.end() > latest(c.timelines) {
			c.faults = append(c.faults, damagedf("the latest writes, up to %s, cannot be restored: %s has no base whose file *%s is there, so it is unfinished or damaged",
				describeTime(t.end()), a.bucket.Locate(t.name), lastSuffix))
		}
	}
	switch {
	case unmarked && len(all) == 0:
		return c, fmt.Errorf("%s is not a Cairn archive: it has no file %s", a, disk.ArchiveFile)
	case len(c.timelines) == 0:
		return c, errors.Join(append(c.faults, fmt.Errorf("the archive %s has no whole base", a))...)
	}
	return c, nil
}

// choose returns the timeline of a moment.
func choose(all []*timeline, m Moment) (chosen *timeline, err error) {
	var spans []string
	for _, t := range all {
		overtaken := m == Moment{} && slices.ContainsFunc(all, func(other *timeline) bool { return other.overtakes(t) })
		if overtaken || m.Timeline != "" && t.name != m.Timeline {
			continue
		}
		spans = append(spans, describeTime(t.start())+" to "+describeTime(t.end()))
		if m.Time == 0 && (chosen == nil || t.end() >= chosen.end()) || m.Time >= t.start() && m.Time <= t.end() {
			chosen = t
		}
	}
	const most = 3
	switch {
	case chosen != nil:
		return chosen, nil
	case len(spans) == 0:
		return nil, fmt.Errorf("the timeline %q is %w: see cairn history", m.Timeline, ErrOutside)
	case len(spans) > most:
		spans = slices.Concat(spans[:1], []string{"other spans that cairn history lists"}, spans[len(spans)-1:])
	}
	return nil, fmt.Errorf("%s is %w, which has %s; its end is its latest write, which you get without a time",
		describeTime(m.Time), ErrOutside, strings.Join(spans, ", and "))
}

// plan is what a restore reads.
type plan struct {
	base    base
	pieces  []piece
	logSize int64 // of the pieces
	forked  error // or nil
}

// planFrom follows the pieces backwards from a time to a base.
func (a *Archive) planFrom(ctx context.Context, t *timeline, b base, until int64) (plan, error) {
	byEnd := map[Stamp]piece{}
	var target *piece // the first that ends at the time or later, or else the last
	forks := a.newForks()
	whole := piece{to: b.stamp, end: b.time} // the last that has none missing before it
	err := a.eachPiece(ctx, t, firstHourFor(b), func(p piece) bool {
		forks.see(p)
		if p.holds(whole.to) {
			whole = p
		}
		if p.to.Number > b.stamp.Number {
			byEnd[p.to] = p
			if target == nil || target.end < until {
				target = &p
			}
		}
		return target == nil || target.end < until || p.end < until+overlapSlack
	})
	if err != nil {
		return plan{}, err
	}
	lastWhole := max(whole.end, b.time)
	if hole := a.holeAfter(t, whole.to); hole != nil && (target == nil || *target == whole) && until > lastWhole {
		return plan{}, restorableUpTo(lastWhole, hole)
	}
	if target == nil {
		return plan{base: b}, nil
	}
	result := plan{base: b, forked: forks.err}
	for p := *target; ; p = byEnd[p.from] {
		if p.start <= until {
			result.pieces = append(result.pieces, p)
			result.logSize += p.size
		}
		switch _, joined := byEnd[p.from]; {
		case p.holds(b.stamp):
			slices.Reverse(result.pieces)
			return result, nil
		case !joined && until == b.time:
			return plan{base: b}, nil
		case !joined:
			return plan{}, restorableUpTo(lastWhole, a.holeBefore(p))
		}
	}
}

// overlapSlack, in milliseconds, allows for the pieces of a group's two leaders, which may overlap with times that differ a little.
const overlapSlack = 60_000

// restorableUpTo adds to a fault of the log the latest time that it leaves whole.
func restorableUpTo(t int64, fault error) error {
	return fmt.Errorf("%w; the times up to %s can still be restored", fault, describeTime(t))
}

// holeBefore is the error for a piece that has none before it.
func (a *Archive) holeBefore(p piece) error {
	return damagedf("the piece before %s is missing: its name ends with %s", a.bucket.Locate(p.name()), p.from)
}

// holeAfter is the error for a log that ends at a stamp, short of a whole base. It is nil if no base is later.
func (a *Archive) holeAfter(t *timeline, end Stamp) error {
	for _, b := range t.whole {
		if b.stamp.Number > end.Number {
			return damagedf("the log before %s is missing: the name of its first piece has %s", a.bucket.Locate(b.folder()), end)
		}
	}
	return nil
}

// forks notices two copies of a store that have both gone on with one timeline. One server's pieces can overlap
// too, if an upload from before its restart came late, but a run of its never comes back after another.
type forks struct {
	archive *Archive
	err     error

	run     uint64
	ended   map[uint64]bool
	newRuns map[Stamp]bool // the stamps from which one has begun
}

func (a *Archive) newForks() *forks {
	return &forks{archive: a, ended: map[uint64]bool{}, newRuns: map[Stamp]bool{}}
}

// see must be given the pieces in the order of their ends.
func (f *forks) see(p piece) {
	if f.err != nil || p.to.Run == f.run {
		return
	}
	if f.newRuns[p.from] || f.ended[p.to.Run] {
		f.err = damagedf("two servers have written to %s since about %s, and a restore gives the writes of only one: give each an archive of its own",
			f.archive.bucket.Locate(p.timeline), describeTime(p.start))
	}
	f.ended[f.run] = true
	f.run = p.to.Run
	if p.from.Run != p.to.Run {
		f.newRuns[p.from] = true
	}
}
