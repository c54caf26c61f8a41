package archive

import (
	"context"
	"time"
)

const (
	pruneEvery        = time.Hour
	pruneEveryFailing = time.Minute // since the archive may be full

	// lookEvery is how often a server that has writes to send looks for another writer.
	lookEvery = 5 * time.Minute
)

// upkeep is what a sender does now and then, one thing at a time, without holding its pieces up.
type upkeep struct {
	busy               chan struct{} // has a token meanwhile
	prunedAt, lookedAt int64
	othersSince        int64 // a piece that ends later and is not this sender's is another writer's
}

// keepUp begins whatever is due.
func (s *sender) keepUp(ctx context.Context, now int64, betweenPrunes time.Duration) {
	if len(s.busy) > 0 {
		return
	}
	var work func() error
	switch run := s.head.Run; {
	case now-s.prunedAt > betweenPrunes.Milliseconds():
		s.prunedAt, work = now, func() error { return s.prune(ctx, now) }
	case s.pending.end > s.lookedAt && now-s.lookedAt > lookEvery.Milliseconds():
		s.lookedAt, work = now, func() error { return s.lookForOthers(ctx, run) }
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
	_ = s.config.Archive.bucket.Tidy(ctx) // not every store can list its unfinished uploads
	removed, err := s.config.Archive.prune(ctx, s.timeline, now-s.config.Keep.Milliseconds())
	if err == nil && len(removed) > 0 {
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
	if s.othersSince = p.end; p.timeline == s.timeline {
		s.shared.Store(&p.timeline)
	}
	s.Failures.Add(1)
	s.config.Logger.Error("another copy of this store writes to the archive too, so a restore may give its items, "+
		"unless --timeline says otherwise: give each an archive of its own", "timeline", p.timeline, "at", describeTime(p.end))
	return nil
}
