package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"slices"
	"strconv"
	"strings"

	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

const (
	formatVersion = 1
	maxMarker     = 64 << 10

	// encryptedMark is among the marker's names once there has been a recipient.
	encryptedMark = "encrypted"
)

// ErrOtherStore is wrapped by the refusal of a place that holds something else.
var ErrOtherStore = errors.New("not an archive of this store")

var errPlaintext = errors.New("is encrypted, so nothing may be added to it without --archive-recipient")

// owner returns the names of the store that the archive belongs to. The first is its directory's.
func (a *Archive) owner(ctx context.Context) (datadir.Identity, error) {
	r, err := a.bucket.Get(ctx, disk.ArchiveFile)
	if err != nil {
		return nil, err
	}
	text, err := io.ReadAll(io.LimitReader(r, maxMarker))
	if err = errors.Join(err, r.Close()); err != nil {
		return nil, err
	}
	return parseMarker(string(text), a.bucket.Locate(disk.ArchiveFile))
}

func encodeMarker(names []string) string {
	text := fmt.Sprintf("%s%d\n%s\n", disk.ArchivePrefix, formatVersion, strings.Join(names, "\n"))
	sum := newChecksum()
	sum.Write([]byte(text))
	return fmt.Sprintf("%s%08x\n", text, sum.Sum32())
}

func parseMarker(text, location string) (datadir.Identity, error) {
	text = strings.ReplaceAll(strings.TrimPrefix(text, "\ufeff"), "\r\n", "\n")
	lines := strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	var whole string // as this format would have it
	if len(lines) >= 3 && lines[1] != encryptedMark {
		if whole = encodeMarker(lines[1 : len(lines)-1]); text == whole {
			return lines[1 : len(lines)-1], nil
		}
	}
	// A newer version above this format's checksum is damage.
	if version, err := strconv.Atoi(strings.TrimPrefix(lines[0], disk.ArchivePrefix)); err == nil && version > formatVersion &&
		!strings.HasSuffix(whole, "\n"+lines[len(lines)-1]+"\n") {
		return nil, fmt.Errorf("%s was %w (archive format %d)", location, datadir.ErrNewerFormat, version)
	}
	return nil, damagedf("%s is damaged: its checksum does not match", location)
}

// identityFrom returns what a store that is restored from an archive is called, given the marker's names.
func identityFrom(names datadir.Identity) datadir.Identity {
	names = slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name == encryptedMark })
	return slices.Compact(datadir.Identity{names[0], names[len(names)-1]})
}

// ownerIfUsed returns no names for a place that any store may take, and ErrOtherStore for one that is used and has no marker.
func (a *Archive) ownerIfUsed(ctx context.Context) (datadir.Identity, error) {
	names, err := a.owner(ctx)
	if errors.Is(err, fs.ErrNotExist) {
		err = a.checkUnused(ctx)
	}
	return names, err
}

// claim makes an unused place the archive of a store, or checks that it is that store's. It takes the marker's names.
func (a *Archive) claim(ctx context.Context, names, store datadir.Identity) error {
	known, encrypted := func(name string) bool { return slices.Contains(names, name) }, slices.Contains(names, encryptedMark)
	wanted := slices.Clone(names)
	switch {
	case len(names) == 0:
		wanted = slices.Clone(store)
	case !slices.ContainsFunc(store, known):
		return fmt.Errorf("%s is %w: give each store a place of its own, or restore this one from there", a, ErrOtherStore)
	case encrypted && len(a.recipients) == 0:
		return fmt.Errorf("%s %w", a, errPlaintext)
	case !known(store[len(store)-1]): // the name of a group that the store has become, which is all that the other sites share
		wanted = append(wanted, store[len(store)-1])
	}
	if !encrypted && len(a.recipients) > 0 {
		wanted = append(wanted, encryptedMark)
	}
	if len(wanted) == len(names) {
		return nil
	}
	return a.mark(ctx, wanted)
}

func (a *Archive) mark(ctx context.Context, names []string) error {
	return a.bucket.Put(ctx, disk.ArchiveFile, func(w io.Writer) error {
		_, err := io.WriteString(w, encodeMarker(names))
		return err
	})
}

// checkUnused accepts a timeline from which nothing can be restored, as a server leaves
// one if its archive vanishes while it writes.
func (a *Archive) checkUnused(ctx context.Context) error {
	entries, err := a.bucket.List(ctx, "")
	for i := 0; i < len(entries) && err == nil; i++ {
		t := &timeline{name: entries[i].Name}
		used := t.name != "lost+found" && t.name != disk.ArchiveFile // another site of the group may have just made that
		if entries[i].Folder && isTimeline(t.name) {
			err = a.listBases(ctx, t)
			used = slices.ContainsFunc(t.wholeBases(), func(b base) bool { return !b.lacksParts })
		}
		if used {
			return fmt.Errorf("%s is %w, as far as can be told: it holds %q, and no file %s to say whose that is; use a new or empty place",
				a, ErrOtherStore, t.name, disk.ArchiveFile)
		}
	}
	return err
}
