package archive

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/cockroachdb/pebble/v2"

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

	// retry runs an upload until it succeeds or is given up. pace follows each frame.
	retry func(ctx context.Context, upload func() error) error
	pace  func(bytes int64, worked time.Duration)

	items, bytes uint64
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
	switch i := slices.IndexFunc(t.bases, func(b base) bool { return b.folder() == w.base.folder() && b.parts > 0 }); {
	case err != nil:
		return err
	case i < 0:
		return fmt.Errorf("%s has been written, but is not listed", w.archive.bucket.Locate(w.base.lastName()))
	case t.bases[i].lacksParts:
		return fmt.Errorf("%w: %s", errVanished, w.archive.bucket.Locate(w.base.folder()))
	}
	return nil
}

// writePart returns the key with which the next part begins, or nil.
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
		_, headerErr := to.Write(f.appendHeader(nil))
		_, err := to.Write(f.effects)
		w.pace(int64(b.Len()), worked)
		written, resumed = written+b.Len(), time.Now()
		b.Reset()
		return errors.Join(headerErr, err, ctx.Err())
	}
	err = w.image.Scan(from, func(name, value []byte, it *record.Item) (_ bool, err error) {
		switch {
		case (written > 0 || !b.Empty()) && written+b.Len() >= cmp.Or(w.partSize, partBytes):
			next = append(next, name...)
			return false, nil
		case it != nil:
			if err = index.Put(&b, name[1:], it.AppendHeader(header[:0]), it.Value); it.Live(w.base.time) {
				w.items, w.bytes = w.items+1, w.bytes+uint64(len(name)-1+len(it.Value))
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
