package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/hashicorp/go-hclog"
	"golang.org/x/time/rate"

	"github.com/cairn-kv/cairn/store/internal/bucket"
	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

const (
	tick = 50 * time.Millisecond

	// Timeout is how long a start waits to learn whether the archive is another store's, and how long a
	// stop should wait for its last commits to be sent.
	Timeout = 5 * time.Second

	maxPause = 10 * time.Second // between two attempts
)

// Config describes an Archiver. store.ArchiveOptions explains the settings.
type Config struct {
	Archive *Archive
	Dir     *datadir.Dir
	Logger  hclog.Logger
	Now     func() int64

	Every, Keep      time.Duration
	Backlog, MinCost int64
	PartSize         int // of a base, or 0 for the usual

	// Group names the store's group, or returns "" for a single server. Leads reports whether this
	// server is the one to archive. LeadersProgress returns what Progress does at the leader.
	Group           func() string
	Leads           func() bool
	LeadersProgress func() uint64

	// DiskLow reports whether clients may soon need the room that the archive holds on the store's disk.
	DiskLow func() bool

	// Rest is called after each stretch of background work, and may pause it.
	Rest func(worked time.Duration)
}

// Archiver keeps an archive up to date.
type Archiver struct {
	// These count what has happened since it started. Their owner may zero them.
	Failures, Gaps, Sent atomic.Uint64

	config Config

	progress  atomic.Uint64 // the number of the latest stamp that has been sent
	currentAt atomic.Int64  // the archive can restore all that was committed before this time
	baseAt    atomic.Int64
	reading   atomic.Uint64 // the segment that is to be sent next, or 0 if that is not known
	shared    atomic.Value  // the name of a timeline that another server adds to
	complain  rate.Sometimes

	draining    context.Context // ends when Stop begins
	done        chan struct{}   // closed once run has returned
	drain, stop context.CancelFunc
}

// Start begins to archive a store whose log has been held since it was opened. An archive that cannot be
// reached is no error, but another store's is.
func Start(c Config) (*Archiver, error) {
	a := &Archiver{config: c, done: make(chan struct{}), complain: rate.Sometimes{Interval: time.Minute}}
	a.currentAt.Store(c.Now())
	life, stop := context.WithCancel(context.Background())
	claimed := make(chan error, 1)
	go func() { claimed <- a.claim(life) }() // a file system may never answer
	select {
	case err := <-claimed:
		if errors.Is(err, ErrOtherStore) || errors.Is(err, errPlaintext) || errors.Is(err, disk.ErrInside) || errors.Is(err, datadir.ErrNewerFormat) {
			stop()
			return nil, err
		}
	case <-time.After(Timeout):
	}
	a.stop = stop
	a.draining, a.drain = context.WithCancel(context.Background())
	go a.run(life)
	go a.holdLog(life)
	go a.watchLag(life)
	return a, nil
}

func (a *Archiver) claim(ctx context.Context) error {
	d := a.config.Dir
	if place := a.config.Archive.String(); !bucket.IsS3(place) {
		if err := disk.CheckOutside(place, d.Path); errors.Is(err, disk.ErrInside) {
			return fmt.Errorf("archive: %w", err)
		}
	}
	identity, err := datadir.ReadIdentity(d.Guard, d.Guard.PathJoin(d.Path, disk.IdentityFile))
	if err != nil || len(identity) == 0 {
		return cmp.Or(err, errors.New("the data directory has no identity"))
	}
	owner, err := a.config.Archive.ownerIfUsed(ctx)
	if errors.Is(err, ErrOtherStore) || errors.Is(err, damage.ErrDamaged) {
		owner, err = a.markAgain(ctx, identity, err)
	}
	if err != nil {
		return err
	}
	return a.config.Archive.claim(ctx, owner, identity)
}

// markAgain replaces a marker that is lost, if the last write that any server has sent is this store's. Otherwise it returns the fault.
func (a *Archiver) markAgain(ctx context.Context, names datadir.Identity, fault error) (datadir.Identity, error) {
	all, err := a.config.Archive.timelines(ctx)
	t := latestServed(all)
	if err != nil || t == nil || !a.log().hasHad(t.head()) {
		return nil, fault
	}
	if slices.ContainsFunc(all, (*timeline).encrypted) {
		names = append(names, encryptedMark)
	}
	a.config.Logger.Warn("the archive's file " + disk.ArchiveFile + " is missing or damaged, and is made again, since this store wrote what is there")
	return names, a.config.Archive.mark(ctx, names)
}

func (a *Archiver) log() tail { return tail{a.config.Dir, stamps{a.config.Group()}} }

// Stop sends what is left, if it can do so in the given time.
func (a *Archiver) Stop(timeout time.Duration) {
	defer a.stop()
	a.drain()
	select {
	case <-a.done:
	case <-time.After(timeout):
		a.config.Logger.Warn("stopping before the archive has the latest writes: they are sent after the next start")
		a.stop()
		select {
		case <-a.done:
		case <-time.After(time.Second):
		}
	}
}

func (a *Archiver) stopping() bool { return a.draining.Err() != nil }

// Progress returns the number of the latest stamp that the archive is known to have, or 0.
func (a *Archiver) Progress() uint64 { return a.progress.Load() }

// BaseTime returns the time of the latest base that this server knows of, or 0.
func (a *Archiver) BaseTime() int64 { return a.baseAt.Load() }

func (a *Archiver) run(ctx context.Context) {
	defer close(a.done)
	for pause := tick; ctx.Err() == nil; {
		var err error
		last := a.stopping()
		if a.config.Leads() {
			err = a.lead(ctx)
		}
		if err != nil && !errors.Is(err, errStartOver) && ctx.Err() == nil {
			a.noteFailure(err)
			pause = min(2*pause, maxPause)
		} else {
			pause = tick
		}
		select {
		case <-a.draining.Done():
			if err == nil || last { // or else the archive may be back
				return
			}
		case <-time.After(pause):
		}
	}
}

func (a *Archiver) noteFailure(err error) {
	a.Failures.Add(1)
	a.complain.Do(func() {
		a.config.Logger.Error("cannot write to the archive, and will try again", "error", hclog.Quote(err.Error()), "lag", a.Lag().Round(time.Second).String())
	})
}

// retry repeats an upload until it succeeds, or is no longer wanted.
func (a *Archiver) retry(ctx context.Context, wanted func(error) bool, upload func() error) error {
	for pause := tick; ; pause = min(2*pause, maxPause) {
		err := upload()
		if err == nil || ctx.Err() != nil || !wanted(err) {
			return err
		}
		a.noteFailure(err)
		select {
		case <-ctx.Done():
			return err
		case <-a.draining.Done(): // for a last try, after which it is not wanted
		case <-time.After(pause):
		}
	}
}
