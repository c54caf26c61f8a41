package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/bucket"
	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/index"
	"github.com/cairn-kv/cairn/store/internal/record"
)

const (
	// A part of a base is what is sent again after a failure.
	partBytes  = 128 << 20
	frameBytes = 256 << 10
)

// baseWriter sends the content of an image as a base.
type baseWriter struct {
	archive *Archive
	image   *datadir.Reader
	base    base

	partSize int // or 0 for partBytes

	// retry runs an upload until it succeeds or is given up. pace is called after each frame.
	retry func(ctx context.Context, upload func() error) error
	pace  func(bytes int64, worked time.Duration)

	items, bytes uint64 // the live items so far, and their keys and values
}

func (w *baseWriter) writeParts(ctx context.Context) error {
	for from := []byte{0}; from != nil; { // which is below every key
		w.base.parts++
		var next []byte
		items, bytes := w.items, w.bytes
		err := w.retry(ctx, func() error {
			w.items, w.bytes = items, bytes
			size, err := w.archive.put(ctx, w.base.partName(w.base.parts), func(to io.Writer) (err error) {
				next, err = w.writePart(ctx, to, from)
				return w.image.Explain(err)
			})
			if err == nil {
				w.base.size += size
			}
			return err
		})
		if err != nil {
			return err
		}
		from = next
	}
	return nil
}

var errVanished = errors.New("the archive has lost files while a base was being written")

// finish makes the base whole, and checks that a restore would find it.
func (w *baseWriter) finish(ctx context.Context) error {
	if err := w.archive.checkPresent(ctx, disk.ArchiveFile); errors.Is(err, damage.ErrDamaged) {
		return fmt.Errorf("%w: %w", errVanished, err)
	} else if err != nil {
		return err
	}
	t := &timeline{name: w.base.timeline}
	for _, name := range []string{t.name + "/" + timelineMarker, w.base.lastName()} {
		if _, err := w.archive.put(ctx, name, func(io.Writer) error { return nil }); err != nil {
			return err
		}
	}
	top, err := w.archive.bucket.List(ctx, "")
	if err == nil && slices.ContainsFunc(top, func(e bucket.Entry) bool { return e.Folder && e.Name == t.name }) {
		err = w.archive.listBases(ctx, t)
	}
	switch i := slices.IndexFunc(t.whole, func(b base) bool { return b.folder() == w.base.folder() }); {
	case err != nil:
		return err
	case i < 0:
		return fmt.Errorf("%s has been written, but is not listed", w.archive.bucket.Locate(w.base.lastName()))
	case t.whole[i].lacksParts:
		return fmt.Errorf("%w: %s", errVanished, w.archive.bucket.Locate(w.base.folder()))
	}
	return nil
}

// writePart writes the keys from the given one on. It returns the key with which the next part begins, or nil.
func (w *baseWriter) writePart(ctx context.Context, to io.Writer, from []byte) (next []byte, err error) {
	var b pebble.Batch
	var header [record.MaxHeaderSize]byte
	written, resumed := 0, time.Now()
	flush := func() error {
		if b.Empty() {
			return nil
		}
		f := frame{w.base.time, w.base.stamp, b.Repr()}
		worked := time.Since(resumed)
		_, err := (&net.Buffers{f.appendHeader(nil), f.effects}).WriteTo(to)
		w.pace(int64(b.Len()), worked)
		written += b.Len()
		resumed = time.Now()
		b.Reset()
		return errors.Join(err, ctx.Err())
	}
	err = w.image.Scan(from, func(name, value []byte, it *record.Item) (_ bool, err error) {
		switch {
		case (written > 0 || !b.Empty()) && written+b.Len() >= cmp.Or(w.partSize, partBytes):
			next = append(next, name...)
			return false, nil
		case it != nil:
			err = index.Put(&b, name[1:], it.AppendHeader(header[:0]), it.Value)
			if it.Live(w.base.time) {
				w.items++
				w.bytes += uint64(len(name) - 1 + len(it.Value))
			}
		case isShared(name):
			err = b.Set(name, value, nil)
		}
		if err == nil && b.Len() >= frameBytes {
			err = flush()
		}
		return true, err
	})
	if err != nil {
		return nil, err
	}
	return next, flush()
}

// ErrStale is wrapped by the refusal of an image that would pass for the latest state, and may not be.
var ErrStale = errors.New("this copy would become the archive's latest state")

// backupTries is how often a single backup sends a part. The bucket repeats only some failed requests by itself.
const backupTries = 3

// Backup describes a single backup.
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
	if err := a.claimForBackup(ctx, b.Store); err != nil {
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
				err = upload()
				if err == nil || try == backupTries || ctx.Err() != nil || damage.As(err) != nil || !bucket.IsS3(a.String()) {
					return err
				}
			}
		},
		pace: func(bytes int64, _ time.Duration) { b.Progress("copying", bytes) },
	}
	if w.image, err = datadir.NewReader(vfs.Default, b.Image); err != nil {
		return Sent{}, err
	}
	if w.base.copyOf, err = stampOf(w.image.Index, b.Store); err == nil {
		err = a.checkCurrent(ctx, all, w.base.copyOf, b)
	}
	if b.Force && errors.Is(err, ErrStale) {
		w.base.copyOf, err = Stamp{}, nil
	}
	if err == nil {
		err = w.writeParts(ctx)
	}
	if err = errors.Join(err, w.image.Close()); err == nil {
		err = w.retry(ctx, func() error { return w.finish(ctx) })
	}
	if err == nil && len(a.recipients) == 0 {
		err = a.readBase(ctx, w.base, nil, func(f frame) error {
			b.Progress("verifying", int64(len(f.effects)))
			return nil
		})
	}
	if err != nil {
		return Sent{}, err
	}
	all = slices.DeleteFunc(all, func(t *timeline) bool { return len(t.bases) == 0 || t.head() != Stamp{} })
	_, err = a.prune(ctx, all, "", now-b.Keep.Milliseconds())
	return Sent{w.items, w.bytes, w.base.size}, err
}

func (a *Archive) claimForBackup(ctx context.Context, store datadir.Identity) error {
	owner, err := a.ownerIfUsed(ctx)
	if err != nil {
		return err
	}
	if len(a.recipients) > 0 && len(owner) > 0 && !slices.Contains(owner, encryptedMark) {
		return fmt.Errorf("%s is not encrypted, and its server could not go on if it were: give encrypted copies a place of their own", a)
	}
	return a.claim(ctx, owner, store)
}

// checkCurrent refuses an image unless it has the last write that a server has sent.
func (a *Archive) checkCurrent(ctx context.Context, all []*timeline, own Stamp, b Backup) error {
	t := latestServed(all)
	if t == nil {
		return nil
	}
	replaced := slices.ContainsFunc(all, func(single *timeline) bool { // by a backup that was forced, or one after it
		return single.end() > t.end() && len(single.whole) > 0 && single.copyOf() == Stamp{}
	})
	switch head := t.head(); {
	case own == Stamp{} && replaced:
		return nil
	case own.Run != head.Run:
		return fmt.Errorf("cannot tell whether this directory has the writes that %s has, up to %s, and %w", a, describeTime(t.end()), ErrStale)
	case own.Number >= head.Number:
		return nil
	}
	if b.Live { // its server goes on after the image has been taken
		if stale, err := a.sentBefore(ctx, t, own, b.Now-overlapSlack); !stale {
			return err
		}
	}
	return fmt.Errorf("%s has later writes than this directory, up to %s, and %w", a, describeTime(t.end()), ErrStale)
}

// stampOf returns the stamp of an image, which may be a single server's or a site's.
func stampOf(image pebble.Reader, store datadir.Identity) (Stamp, error) {
	single, singleErr := stamps{}.stored(image)
	site, siteErr := stamps{store[len(store)-1]}.stored(image)
	return cmp.Or(single, site), cmp.Or(singleErr, siteErr)
}

// sentBefore reports whether the last two hours of a timeline have a commit that is later than a stamp, and was sent before a time.
func (a *Archive) sentBefore(ctx context.Context, t *timeline, s Stamp, before int64) (found bool, err error) {
	if len(t.hours) > 0 {
		err = a.eachPiece(ctx, t, t.hours[max(0, len(t.hours)-2)], func(p piece) bool {
			found = p.to.Number > s.Number && p.end < before
			return !found
		})
	}
	return found, err
}
