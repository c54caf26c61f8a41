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
	basePatience = 10 * time.Minute
	lowPatience  = 5 * time.Second
)

// bases is what a sender knows of those in its timeline.
type bases struct {
	base       base  // the latest whole one, if its parts are not 0
	cost       int64 // of replaying what has been sent since
	costBefore int64 // the part of that from before the base that is being sent
	baseSent   chan baseOutcome
	basePause  time.Duration
	baseAfter  time.Time

	// begun is about the latest that this sender has begun. No commit after its stamp gets a time before its
	// floor, even if the clock goes back, since a restore would not look for it there.
	begun struct {
		stamp Stamp
		floor int64
	}
}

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
		err := errors.Join(s.sendParts(ctx, w), w.image.Close(), remove())
		if err == nil {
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
	if s.baseSent = nil; outcome.err != nil {
		s.noteFailure(outcome.err)
		s.basePause = min(max(time.Second, 2*s.basePause), basePatience)
		s.baseAfter = time.Now().Add(s.basePause)
		return
	}
	s.base, s.cost, s.basePause = outcome.base, s.cost-s.costBefore, 0
	s.Sent.Add(uint64(s.base.size))
	s.baseAt.Store(s.base.time)
}

var errDiskLow = errors.New("gave up a base, because it holds disk space that writes may need")

func (a *Archiver) sendParts(ctx context.Context, w *baseWriter) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		for start := time.Now(); ctx.Err() == nil; time.Sleep(2 * tick) {
			if time.Since(start) > lowPatience && a.config.DiskLow() {
				cancel(errDiskLow)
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
		if time.Since(start) > basePatience { // it may have taken the room that the log needs
			return errors.New("gave up a base, because the log before it could not be sent")
		}
	}
	return w.retry(ctx, func() error { return w.finish(ctx) })
}

func (a *Archiver) retryForBase(ctx context.Context, upload func() error) (err error) {
	start := time.Now()
	wanted := func() bool {
		return time.Since(start) < basePatience && damage.As(err) == nil && !errors.Is(err, errVanished) && !a.stopping()
	}
	return a.retry(ctx, wanted, func() error {
		err = upload()
		return err
	})
}
