package archive

import (
	"cmp"
	"context"
	"errors"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

const (
	// A piece is sent early once it has this much.
	pieceBytes = 4 << 20

	// pieceCost is what fetching a piece costs a restore, in bytes that it could replay meanwhile.
	pieceCost = 16 << 10

	// A base holds the store's files, so it is given up if it fails or crowds the disk for long.
	basePatience = 10 * time.Minute
	lowPatience  = 5 * time.Second

	// maxCandidates bounds the timelines that a server tries to go on with.
	maxCandidates = 8
)

// errStartOver ends a sender's work with no failure.
var errStartOver = errors.New("the timeline cannot go on from here")

// sender adds to one timeline, for as long as the server leads and its log is whole.
type sender struct {
	*Archiver
	upkeep
	tail     tail
	timeline string

	at      wal.Position // where to read on
	head    Stamp        // the latest that has been read
	floor   int64        // no later commit gets an earlier time, even if the clock goes back
	pending piece
	frames  []byte // of pending
	readAt  int64  // the log had no more at this time, if it is not 0

	base       base  // the latest whole one, if its parts are not 0
	cost       int64 // of replaying what has been sent since
	costBefore int64 // the part of that from before the base that is being sent
	baseSent   chan baseOutcome
	basePause  time.Duration
	baseAfter  time.Time
	background sync.WaitGroup
}

type baseOutcome struct {
	base base
	err  error
}

func (a *Archiver) lead(ctx context.Context) error {
	s := &sender{Archiver: a, tail: tail{a.config.Dir, stamps{a.config.Group()}}, upkeep: upkeep{busy: make(chan struct{}, 1)}}
	ctx, cancel := context.WithCancel(ctx)
	defer s.background.Wait()
	defer cancel()
	defer a.reading.Store(0)
	if err := s.connect(ctx); err != nil {
		return err
	}
	for sentAt := time.Now(); s.leads(); {
		stopping := s.stopping()
		more, err := s.read()
		if len(s.frames) > 0 && (more || stopping || err != nil || time.Since(sentAt) >= s.config.Every) {
			sentAt, err = time.Now(), cmp.Or(s.send(ctx), err)
		}
		if err == nil {
			err = s.tend(ctx)
		}
		if err != nil || stopping && !more && (s.base.parts > 0 || s.baseSent == nil) {
			return err
		}
		if !more {
			time.Sleep(min(tick, s.config.Every))
		}
	}
	return nil
}

func (s *sender) leads() bool { return s.config.Leads() && s.config.Group() == s.tail.group }

// connect goes on with a timeline, or else begins one.
func (s *sender) connect(ctx context.Context) error {
	if err := s.claim(ctx); err != nil {
		return err
	}
	all, err := s.config.Archive.timelines(ctx)
	if err != nil {
		return err
	}
	s.floor = latest(all) + 1
	s.lookedAt = max(s.floor, s.config.Now())
	s.othersSince = s.lookedAt + overlapSlack // an earlier leader's last upload may still come
	heads := slices.DeleteFunc(all, func(t *timeline) bool { return t.head() == Stamp{} })
	slices.Reverse(heads)
	for _, t := range heads[:min(len(heads), maxCandidates)] {
		head := t.head()
		if s.at, err = s.tail.seek(head); err == nil && !s.shares(t.name) {
			return s.resume(ctx, t, head)
		}
	}
	s.timeline, s.at = newTimeline(max(s.floor, s.config.Now())), s.config.Dir.Log.End()
	if s.head, err = s.beginBase(ctx); err != nil {
		return err
	}
	if before := s.progress.Swap(s.head.Number); len(heads) > 0 || before != 0 {
		s.Gaps.Add(1)
		s.config.Logger.Warn("the server cannot go on from where the archive ends, so a new timeline begins, with a new base", "timeline", s.timeline)
	} else {
		s.config.Logger.Info("archiving, beginning with a base", "archive", s.config.Archive.String())
	}
	return nil
}

func (s *sender) resume(ctx context.Context, t *timeline, head Stamp) error {
	s.timeline, s.head = t.name, head
	s.progress.Store(head.Number)
	s.config.Logger.Info("archiving", "archive", s.config.Archive.String(), "timeline", t.name)
	whole := t.wholeBases()
	if len(whole) == 0 || whole[len(whole)-1].lacksParts {
		return nil
	}
	s.base = whole[len(whole)-1]
	s.baseAt.Store(s.base.time)
	return s.config.Archive.eachPiece(ctx, t, firstHourFor(s.base), func(p piece) bool {
		if p.to.Number > s.base.stamp.Number {
			s.cost += p.size + pieceCost
		}
		return true
	})
}

// read adds commits to the pending piece, and reports whether it has filled that.
func (s *sender) read() (more bool, err error) {
	now, whole := s.config.Now(), true
	s.at, err = s.tail.follow(s.at, func(l logged) bool {
		if whole = !l.unlogged; whole && l.stamp.Number > s.head.Number {
			s.add(l)
		}
		more = len(s.frames) >= pieceBytes
		return whole && !more
	})
	s.reading.Store(s.at.Segment)
	if s.readAt = 0; !whole || damage.As(err) != nil {
		return false, errStartOver
	}
	if err == nil && !more {
		s.readAt = now
	}
	return more, err
}

func (s *sender) add(l logged) {
	s.floor = max(s.floor, l.Time)
	if len(s.frames) == 0 {
		s.pending = piece{timeline: s.timeline, start: s.floor, from: s.head}
	}
	s.head, s.pending.to, s.pending.end, s.pending.events = l.stamp, l.stamp, s.floor, s.pending.events || l.events
	s.frames = append(frame{s.floor, l.stamp, l.Body}.appendHeader(s.frames), l.Body...)
}

func (s *sender) send(ctx context.Context) error {
	var size int64
	var gone bool
	err := s.retry(ctx, func() bool { return s.leads() && !s.stopping() && !gone }, func() (err error) {
		if err := s.checkFoundation(ctx); err != nil {
			gone = errors.Is(err, damage.ErrDamaged)
			return err
		}
		size, err = s.config.Archive.put(ctx, s.pending.name(), func(w io.Writer) error {
			_, err := w.Write(s.frames)
			return err
		})
		return err
	})
	if err != nil {
		return err
	}
	if s.frames = s.frames[:0]; cap(s.frames) > 2*pieceBytes {
		s.frames = nil
	}
	s.floor, s.cost = s.floor+1, s.cost+size+pieceCost // so that no two pieces share a time
	s.Sent.Add(uint64(size))
	s.progress.Store(s.head.Number)
	if s.base.parts > 0 {
		s.currentAt.Store(max(s.currentAt.Load(), s.pending.end))
	}
	return nil
}

// checkFoundation finds out if the archive has been removed or unmounted, since a piece is then of no use.
func (s *sender) checkFoundation(ctx context.Context) error {
	objects, name := s.config.Archive.bucket, disk.ArchiveFile
	if s.base.parts > 0 {
		name = s.base.lastName()
	}
	r, err := objects.Get(ctx, name)
	if err != nil {
		return missing(objects.Locate(name), err)
	}
	_, _ = io.Copy(io.Discard, r) // so that its connection serves again
	return r.Close()
}

// tend takes a base, and removes old ones, when that is due.
func (s *sender) tend(ctx context.Context) error {
	select {
	case outcome := <-s.baseSent:
		s.endBase(outcome)
	default:
	}
	now, whole := s.config.Now(), s.base.parts > 0
	if whole && len(s.frames) == 0 && s.readAt != 0 {
		s.currentAt.Store(s.readAt)
	}
	due := !whole || s.cost > max(s.base.size, s.config.MinCost) || s.cost > 0 && now-s.base.time > s.config.Keep.Milliseconds()
	if due && s.baseSent == nil && !s.stopping() && time.Now().After(s.baseAfter) {
		if _, err := s.beginBase(ctx); err != nil {
			s.endBase(baseOutcome{err: err})
		}
	}
	if s.shares(s.timeline) && len(s.frames) == 0 {
		return errStartOver
	}
	s.keepUp(ctx, now)
	return ctx.Err()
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

// beginBase takes a checkpoint, and returns its stamp. The checkpoint is sent in the background.
func (s *sender) beginBase(ctx context.Context) (Stamp, error) {
	d := s.config.Dir
	path, remove, err := d.Checkpoint(ctx)
	if err != nil {
		return Stamp{}, err
	}
	w := &baseWriter{archive: s.config.Archive, partSize: s.config.PartSize, base: base{timeline: s.timeline, time: max(s.floor, s.config.Now())}}
	image, err := datadir.List(d.Guard.FS, path, datadir.FormatVersion)
	if err == nil {
		w.image, err = datadir.NewReader(d.Guard.FS, image)
	}
	if err != nil {
		return Stamp{}, errors.Join(err, remove())
	}
	if w.base.stamp, err = s.tail.stored(w.image.Index); err != nil {
		return Stamp{}, errors.Join(err, w.image.Close(), remove())
	}
	sent := make(chan baseOutcome, 1)
	s.baseSent, s.costBefore = sent, s.cost
	s.background.Go(func() {
		err := s.sendBase(ctx, w)
		sent <- baseOutcome{w.base, errors.Join(err, w.image.Close(), remove())}
	})
	return w.base.stamp, nil
}

var errDiskLow = errors.New("gave up a base, because it holds disk space that writes may need")

func (a *Archiver) sendBase(ctx context.Context, w *baseWriter) error {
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
	w.retry = func(upload func() error) error {
		var err error
		start := time.Now()
		return a.retry(ctx, func() bool { return time.Since(start) < basePatience && damage.As(err) == nil && !a.stopping() }, func() error {
			err = upload()
			return err
		})
	}
	if err := w.write(ctx); err != nil {
		return cmp.Or(context.Cause(ctx), err)
	}
	return nil
}
