package archive

import (
	"cmp"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"time"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

const (
	// A piece is sent early once it has this much.
	pieceBytes = 4 << 20

	// pieceCost is what fetching a piece costs a restore, in bytes that it could replay meanwhile.
	pieceCost = 16 << 10

	// maxCandidates bounds the timelines that a server tries to go on with.
	maxCandidates = 8
)

// errStartOver ends a sender's work with no failure.
var errStartOver = errors.New("the timeline cannot go on from here")

// sender adds to one timeline, for as long as the server leads and its log is whole.
type sender struct {
	*Archiver
	tail     tail
	timeline string

	at       wal.Position // where to read on
	head     Stamp        // the latest that has been read
	floor    int64        // no later commit gets an earlier time, even if the clock goes back
	pending  piece
	frames   []byte // of pending
	lastBody []byte // follows frames if it has filled the piece, which spares a large commit its copy
	readAt   int64  // the log had no more at this time, if it is not 0

	base       base             // the timeline's latest whole one, if its parts are not 0
	cost       int64            // of replaying what has been sent since
	costBefore int64            // the part of that from before the base that is being sent
	baseSent   chan baseOutcome // nil unless one is being sent
	basePause  time.Duration    // after one that has failed
	baseAfter  time.Time

	// begun is about the latest base that this sender has begun. No commit after its stamp gets a time before its
	// floor, even if the clock goes back, since a restore would not look for it there.
	begun struct {
		stamp Stamp
		floor int64
	}

	busy               chan struct{} // has a token while a chore runs
	prunedAt, lookedAt int64
	othersSince        int64 // a piece that ends after this time, and is not this sender's, is another writer's

	background sync.WaitGroup
}

func (a *Archiver) lead(ctx context.Context) error {
	s := &sender{Archiver: a, tail: a.log(), busy: make(chan struct{}, 1)}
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
		awaited := s.Progress() < s.begun.stamp.Number // by a base
		if len(s.frames) > 0 && (more || stopping || awaited || err != nil || time.Since(sentAt) >= s.config.Every) {
			sentAt = time.Now()
			err = cmp.Or(s.send(ctx), err)
		}
		if err == nil {
			err = s.doDueWork(ctx)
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
		if s.shared.Load() == t.name || !s.config.Archive.canAddTo(t.name) {
			continue
		}
		if at, found := s.tail.seek(head); found {
			s.at = at
			return s.resume(ctx, t, head)
		}
	}
	s.timeline = s.config.Archive.newTimeline(max(s.floor, s.config.Now()))
	s.at = s.config.Dir.Log.End()
	if s.head, err = s.beginBase(ctx); err != nil {
		return err
	}
	before := s.progress.Swap(s.head.Number)
	if len(heads) > 0 || before != 0 {
		s.Gaps.Add(1)
		s.config.Logger.Warn("the server cannot go on from where the archive ends, so a new timeline begins, with a new base", "timeline", s.timeline)
	} else {
		s.config.Logger.Info("archiving, beginning with a base", "archive", s.config.Archive.String())
	}
	return nil
}

func (s *sender) resume(ctx context.Context, t *timeline, head Stamp) error {
	s.timeline, s.head = t.name, head
	if s.floor <= s.config.Now() {
		s.floor = t.end() + 1 // a backlog keeps its times, although a single backup may have come since
	}
	s.progress.Store(head.Number)
	s.config.Logger.Info("archiving", "archive", s.config.Archive.String(), "timeline", t.name)
	if len(t.whole) == 0 || t.whole[len(t.whole)-1].lacksParts {
		return nil
	}
	s.base = t.whole[len(t.whole)-1]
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
		whole = !l.unlogged
		if whole && l.stamp.Number > s.head.Number {
			more = s.add(l)
		}
		return whole && !more
	})
	s.reading.Store(s.at.Segment)
	s.readAt = 0
	if !whole || damage.As(err) != nil {
		return false, errStartOver
	}
	if err == nil && !more {
		s.readAt = now
	}
	return more, err
}

// add puts a commit in the pending piece, and reports whether that is full. It then keeps the commit's body.
func (s *sender) add(l logged) (full bool) {
	s.floor = max(s.floor, l.Time)
	if l.stamp.Number > s.begun.stamp.Number {
		s.floor = max(s.floor, s.begun.floor)
	}
	if len(s.frames) == 0 {
		s.pending = piece{timeline: s.timeline, start: s.floor, from: s.head}
	}
	s.head = l.stamp
	s.pending.to, s.pending.end = l.stamp, s.floor
	s.pending.events = s.pending.events || l.events
	s.frames = frame{s.floor, l.stamp, l.Body}.appendHeader(s.frames)
	if len(s.frames)+len(l.Body) >= pieceBytes {
		s.lastBody = l.Body
		return true
	}
	if len(s.frames)+len(l.Body) > max(cap(s.frames), pieceBytes/8) { // in one step, which leaves little garbage
		s.frames = append(make([]byte, 0, pieceBytes+frameHeaderSize), s.frames...)
	}
	s.frames = append(s.frames, l.Body...)
	return false
}

// send uploads the pending piece. It first finds out if the archive has been removed or unmounted, since a piece is then of no use.
func (s *sender) send(ctx context.Context) error {
	foundation := disk.ArchiveFile
	if s.base.parts > 0 {
		foundation = s.base.lastName()
	}
	wanted := func(err error) bool {
		s.beginChore(ctx, s.config.Now(), pruneEveryFailing)
		return s.leads() && !s.stopping() && !errors.Is(err, damage.ErrDamaged)
	}
	var size int64
	err := s.retry(ctx, wanted, func() (err error) {
		if err := s.config.Archive.checkPresent(ctx, foundation); err != nil {
			return err
		}
		size, err = s.config.Archive.put(ctx, s.pending.name(), func(w io.Writer) error {
			_, err := (&net.Buffers{s.frames, s.lastBody}).WriteTo(w)
			return err
		})
		return err
	})
	if err != nil {
		return err
	}
	s.frames, s.lastBody = s.frames[:0], nil
	s.floor++ // so that no two pieces share a time
	s.cost += size + pieceCost
	s.Sent.Add(uint64(size))
	s.progress.Store(s.head.Number)
	if s.base.parts > 0 {
		s.currentAt.Store(max(s.currentAt.Load(), s.pending.end))
	}
	return nil
}

// doDueWork does whatever is due besides sending pieces.
func (s *sender) doDueWork(ctx context.Context) error {
	select {
	case outcome := <-s.baseSent:
		if errors.Is(outcome.err, errVanished) {
			return outcome.err
		}
		s.endBase(outcome)
	default:
	}
	now := s.config.Now()
	if s.base.parts > 0 && len(s.frames) == 0 && s.readAt != 0 {
		s.currentAt.Store(s.readAt)
	}
	if s.baseDue(now) {
		if _, err := s.beginBase(ctx); err != nil {
			s.endBase(baseOutcome{err: err})
		}
	}
	if s.shared.Load() == s.timeline && len(s.frames) == 0 {
		return errStartOver
	}
	s.beginChore(ctx, now, pruneEvery)
	return ctx.Err()
}
