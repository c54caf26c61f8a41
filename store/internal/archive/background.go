package archive

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/cairn-kv/cairn/store/internal/damage"
)

// A base holds the store's files, so it is given up if it fails or crowds the disk for long.
const (
	baseTimeout  = 10 * time.Minute
	diskLowGrace = 5 * time.Second
)

type baseOutcome struct {
	base base
	err  error
}

func (s *sender) baseDue(now int64) bool {
	due := s.base.parts == 0 || s.cost > max(s.base.size, s.config.MinCost) || s.cost > 0 && now-s.base.time > s.config.Keep.Milliseconds()
	return due && s.baseSent == nil && !s.stopping() && time.Now().After(s.baseAfter)
}

// beginBase takes a checkpoint, and returns its stamp. The checkpoint is sent in the background.
func (s *sender) beginBase(ctx context.Context) (Stamp, error) {
	d, before := s.config.Dir, max(s.floor, s.config.Now())
	path, remove, err := d.Checkpoint(ctx)
	if err != nil {
		return Stamp{}, err
	}
	w := &baseWriter{archive: s.config.Archive, partSize: s.config.PartSize, base: base{timeline: s.timeline, time: max(before, s.config.Now())}}
	w.image, err = d.OpenReader(ctx, path)
	if err != nil {
		return Stamp{}, errors.Join(err, remove())
	}
	if w.base.stamp, err = s.tail.stored(w.image.Index); err != nil {
		return Stamp{}, errors.Join(err, w.image.Close(), remove())
	}
	sent := make(chan baseOutcome, 1)
	s.baseSent, s.costBefore = sent, s.cost
	s.begun.stamp, s.begun.floor = w.base.stamp, max(before, w.base.time-baseSlack/2)
	s.background.Go(func() {
		err := s.sendParts(ctx, w)
		if err = errors.Join(err, w.image.Close(), remove()); err == nil {
			err = s.finishBase(ctx, w)
		}
		if err != nil && ctx.Err() == nil {
			_ = w.archive.bucket.RemoveFolder(ctx, w.base.folder()) // or pruning will, but pieces may need the room now
		}
		sent <- baseOutcome{w.base, err}
	})
	return w.base.stamp, nil
}

func (s *sender) endBase(outcome baseOutcome) {
	s.baseSent = nil
	if outcome.err != nil {
		s.noteFailure(outcome.err)
		s.basePause = min(max(time.Second, 2*s.basePause), baseTimeout)
		s.baseAfter = time.Now().Add(s.basePause)
		return
	}
	s.base, s.basePause = outcome.base, 0
	s.cost -= s.costBefore
	s.Sent.Add(uint64(s.base.size))
	s.baseAt.Store(s.base.time)
}

func (a *Archiver) sendParts(ctx context.Context, w *baseWriter) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for start := time.Now(); ctx.Err() == nil; time.Sleep(2 * tick) {
			if time.Since(start) > diskLowGrace && a.config.DiskLow() {
				cancel(errors.New("gave up a base, because it holds disk space that writes may need"))
			}
		}
	}()
	w.pace = func(_ int64, worked time.Duration) { a.config.Rest(worked) }
	w.retry = a.retryForBase
	if err := w.writeParts(ctx); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}

// finishBase waits until the log has been sent up to the base. The timeline would otherwise seem to have the
// moments in between, and a crash would lose their writes or give them later times.
func (a *Archiver) finishBase(ctx context.Context, w *baseWriter) error {
	for start := time.Now(); a.Progress() < w.base.stamp.Number; time.Sleep(tick / 10) {
		if ctx.Err() != nil {
			return ctx.Err()
		}
		if time.Since(start) > baseTimeout { // it may have taken the room that the log needs
			return errors.New("gave up a base, because the log before it could not be sent")
		}
	}
	return w.retry(ctx, func() error { return w.finish(ctx) })
}

func (a *Archiver) retryForBase(ctx context.Context, upload func() error) error {
	start := time.Now()
	wanted := func(err error) bool {
		return time.Since(start) < baseTimeout && damage.As(err) == nil && !errors.Is(err, errVanished) && !a.stopping()
	}
	return a.retry(ctx, wanted, upload)
}

const (
	pruneEvery        = time.Hour
	pruneEveryFailing = time.Minute // since the archive may be full

	// lookEvery is how often a server that has writes to send looks for another writer.
	lookEvery = 5 * time.Minute
)

// beginChore begins to prune, or to look for another writer, if one is due. Those run one at a time, and do not hold pieces up.
func (s *sender) beginChore(ctx context.Context, now int64, betweenPrunes time.Duration) {
	if len(s.busy) > 0 {
		return
	}
	var work func() error
	switch run := s.head.Run; {
	case now-s.prunedAt > betweenPrunes.Milliseconds():
		s.prunedAt = now
		work = func() error { return s.prune(ctx, now) }
	case s.pending.end > s.lookedAt && now-s.lookedAt > lookEvery.Milliseconds():
		s.lookedAt = now
		work = func() error { return s.lookForOthers(ctx, run) }
	default:
		return
	}
	s.busy <- struct{}{}
	s.background.Go(func() {
		if err := work(); err != nil && ctx.Err() == nil {
			s.noteFailure(err)
		}
		<-s.busy
	})
}

func (s *sender) prune(ctx context.Context, now int64) error {
	all, err := s.config.Archive.timelines(ctx)
	if err != nil {
		return err
	}
	removed, err := s.config.Archive.prune(ctx, all, s.timeline, now-s.config.Keep.Milliseconds())
	if len(removed) > 0 {
		s.config.Logger.Info("removed from the archive what is no longer to be kept", "folders", len(removed), "first", removed[0])
	}
	return err
}

// lookForOthers has the sender leave a timeline that another server also adds to, so that the writes of each can be restored.
func (s *sender) lookForOthers(ctx context.Context, run uint64) error {
	p, err := s.config.Archive.otherWriter(ctx, s.timeline, run, s.othersSince)
	if err != nil || p.end == 0 {
		return err
	}
	s.othersSince = p.end
	if p.timeline == s.timeline {
		s.shared.Store(p.timeline)
	}
	s.Failures.Add(1)
	s.config.Logger.Error("another copy of this store writes to the archive too, so a restore may give its items, "+
		"unless --timeline says otherwise: give each an archive of its own", "timeline", p.timeline, "at", describeTime(p.end))
	return nil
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
