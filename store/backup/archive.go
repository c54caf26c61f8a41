package backup

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"time"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/archive"
	"github.com/cairn-kv/cairn/store/internal/bucket"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// ErrOutside is wrapped by the refusal of a Moment that an archive does not have.
var ErrOutside = archive.ErrOutside

// ErrNoIdentity is wrapped by the failure to read an encrypted archive without its key.
var ErrNoIdentity = archive.ErrNoIdentity

// ErrStale is wrapped by the refusal to add an image to an archive that may have later writes.
var ErrStale = archive.ErrStale

// IsS3 reports whether an address is that of an S3-compatible store.
func IsS3(address string) bool { return bucket.IsS3(address) }

// IsArchive reports whether an address is that of an archive, as against a backup or a data directory.
func IsArchive(address string) bool {
	return IsS3(address) || address != "" && archive.IsIn(address) && !exists(filepath.Join(address, disk.FormatFile)) && !IsBackup(address)
}

func openArchive(a store.Archive) (*archive.Archive, error) {
	return archive.Open(archive.Address{Path: a.Path, S3: bucket.S3Options(a.S3), Recipients: a.Recipients, Identities: a.Identities})
}

// ArchiveTarget is an archive as the place for a single backup.
type ArchiveTarget struct {
	Archive store.Archive

	// Keep is how long earlier single backups stay.
	Keep time.Duration

	// Live says that the image is of a running server, which may have sent more writes since.
	Live bool

	// Force adds an image even if the archive may have later writes.
	Force bool
}

// Write adds image to the archive, or makes one, as a timeline that has only a base.
func (t ArchiveTarget) Write(ctx context.Context, image store.Image, progress Progress) (Result, error) {
	a, err := openArchive(t.Archive)
	if err == nil && !IsS3(t.Archive.Path) {
		err = Target{Path: t.Archive.Path}.checkOutside(image)
	}
	if err != nil {
		return Result{}, err
	}
	identity, err := identityOf(image)
	if err != nil {
		return Result{}, err
	} else if len(identity) == 0 {
		return Result{}, errors.New("the data directory is of format 1: serve it once with this release first")
	}
	b, err := a.Backup(ctx, archive.Backup{
		Image: datadir.Image(image), Store: identity, Now: time.Now().UnixMilli(), Keep: t.Keep, Live: t.Live, Force: t.Force, Progress: func(phase string, bytes int64) { progress.in(phase)(bytes) },
	})
	return Result{Contents: store.Contents{Items: b.Items, Bytes: b.Bytes}, Size: b.Size, Copied: b.Size}, err
}

// Moment is a state that an archive has. With no Time it is the latest, and with no Timeline it is in
// the latest timeline that has the time.
type Moment struct {
	Time     time.Time
	Timeline string
}

// TimeLayout is how the errors of this package write a time, which is in the local zone.
const TimeLayout = archive.TimeLayout

// Source is a Moment of an archive.
type Source struct {
	Archive store.Archive
	At      Moment

	// Warn, if set, is told of damage that did not matter.
	Warn func(error)

	// Begin, if set, is told how many bytes a phase of the progress will have. A phase may begin again.
	Begin Progress
}

// Restore makes a data directory at dir, which must be missing or empty. It returns the Moment of the
// latest write in it.
func (s Source) Restore(ctx context.Context, dir string, progress Progress) (contents store.Contents, reached Moment, err error) {
	if err := checkEmpty(dir); err != nil {
		return contents, reached, err
	}
	contents, err = build(ctx, dir, progress, func(staging string) (err error) {
		made := filepath.Join(staging, filesDir) // which a later restore clears away
		if reached, err = s.replay(ctx, made, nil, progress); err != nil {
			return err
		}
		for _, name := range []string{disk.PebbleDir, disk.LogDir, disk.IdentityFile, disk.FormatFile} {
			if err := os.RemoveAll(filepath.Join(staging, name)); err != nil {
				return err
			}
			if err := os.Rename(filepath.Join(made, name), filepath.Join(staging, name)); err != nil {
				return err
			}
		}
		return os.RemoveAll(made)
	})
	return contents, reached, err
}

// Open makes an image in a new directory under scratch, which lasts until lock is closed. The image
// may lack the keys that do not begin with prefix.
func (s Source) Open(ctx context.Context, scratch string, prefix []byte, progress Progress) (image store.Image, reached Moment, lock io.Closer, err error) {
	dir, err := os.MkdirTemp(scratch, "cairn-")
	if err != nil {
		return nil, reached, nil, err
	}
	made := filepath.Join(dir, filesDir)
	if reached, err = s.replay(ctx, made, prefix, progress); err == nil {
		image, lock, err = store.OpenImage(made)
	}
	if err != nil {
		return nil, reached, nil, errors.Join(err, os.RemoveAll(dir))
	}
	return image, reached, unpacked{dir: dir, lock: lock}, nil
}

func (s Source) replay(ctx context.Context, dir string, prefix []byte, progress Progress) (Moment, error) {
	a, err := openArchive(s.Archive)
	if err != nil {
		return Moment{}, err
	}
	r := archive.Restore{Moment: archive.Moment{Timeline: s.At.Timeline}, Prefix: prefix, Warn: s.Warn}
	r.Begin = func(phase string, total int64) func(int64) {
		s.Begin.in(phase)(total)
		return progress.in(phase)
	}
	if !s.At.Time.IsZero() {
		r.Time = max(1, s.At.Time.UnixMilli())
	}
	if r.Warn == nil {
		r.Warn = func(error) {}
	}
	reached, err := a.Restore(ctx, r, dir)
	return Moment{time.UnixMilli(reached.Time), reached.Timeline}, err
}

// Timeline is an unbroken span of an archive. Another begins after a gap, or when a restored store archives.
type Timeline struct {
	Name       string
	Start, End time.Time
	Bases      int
	Size       int64

	Events []Event
	Faults []error // each names an object that is damaged or missing
}

// Event is a range change or a flush.
type Event struct {
	Time  time.Time // when it began
	Text  string    // its command and bounds
	Items uint64    // that it changed
}

// History describes an archive's timelines, in the order in which they began. It reads only the objects that have events.
func History(ctx context.Context, a store.Archive, progress Progress) ([]Timeline, error) {
	return timelines(ctx, a, false, progress)
}

// CheckArchive is History that reads every object, and so finds every fault.
func CheckArchive(ctx context.Context, a store.Archive, progress Progress) ([]Timeline, error) {
	return timelines(ctx, a, true, progress)
}

func timelines(ctx context.Context, address store.Archive, everything bool, progress Progress) (all []Timeline, err error) {
	a, err := openArchive(address)
	if err != nil {
		return nil, err
	}
	spans, err := a.History(ctx, everything, progress.in("reading"))
	for _, s := range spans {
		t := Timeline{Name: s.Timeline, Start: time.UnixMilli(s.Start), End: time.UnixMilli(s.End), Bases: s.Bases, Size: s.Size, Faults: s.Faults}
		for _, e := range s.Events {
			t.Events = append(t.Events, Event{time.UnixMilli(e.Time), e.Text, e.Items})
		}
		all = append(all, t)
	}
	return all, err
}
