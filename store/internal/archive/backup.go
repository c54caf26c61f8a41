package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/bucket"
	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
)

// ErrStale is wrapped by the refusal of an image that would pass for the latest state, and may not be.
var ErrStale = errors.New("this copy would become the archive's latest state")

// backupTries is how often a single backup sends a part. The bucket repeats only some failed requests by itself.
const backupTries = 3

// Backup describes a single one.
type Backup struct {
	Image datadir.Image
	Store datadir.Identity
	Now   int64
	Keep  time.Duration
	Live  bool // the image is of a running server
	Force bool // overrides ErrStale

	Progress func(phase string, bytes int64)
}

// Sent is the outcome of a Backup.
type Sent struct {
	Items, Bytes uint64
	Size         int64
}

// Backup adds a timeline that has only a base, and reads that back unless it is encrypted. It then removes
// such timelines that are older than Keep. The others are for their server to remove.
func (a *Archive) Backup(ctx context.Context, b Backup) (_ Sent, err error) {
	if len(a.recipients) > 0 {
		if names, _ := a.owner(ctx); len(names) > 0 && !slices.Contains(names, encryptedMark) { // Claim reports an error
			return Sent{}, fmt.Errorf("%s is not encrypted, and its server could not go on if it were: give encrypted copies a place of their own", a)
		}
	}
	if err := a.Claim(ctx, b.Store); err != nil {
		return Sent{}, err
	}
	all, err := a.timelines(ctx)
	if err != nil {
		return Sent{}, err
	}
	now := max(b.Now, latest(all)+1)
	w := &baseWriter{
		archive: a, base: base{timeline: a.newTimeline(now), time: now},
		retry: func(ctx context.Context, upload func() error) (err error) {
			for try := 1; ; try++ {
				if err = upload(); err == nil || try == backupTries || ctx.Err() != nil || damage.As(err) != nil || !bucket.IsS3(a.String()) {
					return err
				}
			}
		},
		pace: func(bytes int64, _ time.Duration) { b.Progress("copying", bytes) },
	}
	if w.image, err = datadir.NewReader(vfs.Default, b.Image); err != nil {
		return Sent{}, err
	}
	if !b.Force {
		err = a.checkCurrent(ctx, all, w.image.Index, b)
	}
	if err == nil {
		err = w.writeParts(ctx)
	}
	if err = errors.Join(err, w.image.Close()); err == nil {
		err = w.retry(ctx, func() error { return w.finish(ctx) })
	}
	for part := 1; part <= w.base.parts && err == nil && len(a.recipients) == 0; part++ {
		err = a.read(ctx, w.base.partName(part), func(f frame) error {
			b.Progress("verifying", int64(len(f.effects)))
			return nil
		})
	}
	if err != nil {
		return Sent{}, err
	}
	_ = a.bucket.Tidy(ctx) // not every store can list its unfinished uploads
	all = slices.DeleteFunc(all, func(t *timeline) bool { return len(t.bases) == 0 || t.head() != Stamp{} })
	return Sent{w.items, w.bytes, w.base.size}, a.remove(ctx, unneeded(all, "", now-b.Keep.Milliseconds()))
}

// checkCurrent refuses an image unless it has the last write that a server has sent.
func (a *Archive) checkCurrent(ctx context.Context, all []*timeline, image pebble.Reader, b Backup) error {
	served := slices.DeleteFunc(slices.Clone(all), func(t *timeline) bool { return t.head() == Stamp{} })
	if len(served) == 0 {
		return nil
	}
	t := slices.MaxFunc(served, func(x, y *timeline) int { return cmp.Compare(x.end(), y.end()) })
	single, singleErr := stamps{}.stored(image)
	site, siteErr := stamps{b.Store[len(b.Store)-1]}.stored(image)
	own, head := cmp.Or(single, site), t.head()
	switch err := cmp.Or(singleErr, siteErr); {
	case err != nil:
		return err
	case own.Run != head.Run && latest(all) > t.end() && own == Stamp{}: // single backups have taken the server's place
		return nil
	case own.Run != head.Run:
		return fmt.Errorf("cannot tell whether this directory has the writes that %s has, up to %s, and %w", a, describeTime(t.end()), ErrStale)
	case own.Number >= head.Number:
		return nil
	}
	// A running server goes on after its image has been taken.
	stale, err := !b.Live, error(nil)
	if b.Live && len(t.hours) > 0 {
		err = a.eachPiece(ctx, t, t.hours[max(0, len(t.hours)-2)], func(p piece) bool {
			stale = p.to.Number > own.Number && p.end < b.Now-overlapSlack
			return !stale
		})
	}
	if stale {
		return fmt.Errorf("%s has later writes than this directory, up to %s, and %w", a, describeTime(t.end()), ErrStale)
	}
	return err
}
