package archive

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strconv"
	"strings"

	"filippo.io/age"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/bucket"
	"github.com/cairn-kv/cairn/store/internal/datadir"
	"github.com/cairn-kv/cairn/store/internal/disk"
	"github.com/cairn-kv/cairn/store/internal/wal"
)

// Address is store.Archive.
type Address struct {
	Path                   string
	S3                     bucket.S3Options
	Recipients, Identities string
}

// Archive is the objects at one Address.
type Archive struct {
	bucket     bucket.Bucket
	recipients []age.Recipient
	identities []age.Identity
}

// Open checks an Address, and does not reach it yet.
func Open(address Address) (a *Archive, err error) {
	a = new(Archive)
	// The library's errors may quote a key, which could be a secret one that was given by mistake.
	if text := address.Recipients; text != "" {
		if a.recipients, err = age.ParseRecipients(strings.NewReader(text)); err != nil {
			return nil, errors.New("a recipient is not an age public key, which begins with age1")
		}
	}
	if text := address.Identities; text != "" {
		if a.identities, err = age.ParseIdentities(strings.NewReader(text)); err != nil {
			return nil, errors.New("an identity is not an age secret key, which begins with AGE-SECRET-KEY-")
		}
	}
	a.bucket, err = bucket.Open(address.Path, address.S3)
	return a, err
}

// IsIn reports whether a directory holds an archive, even one that has lost its marker.
func IsIn(dir string) bool {
	entries, _ := os.ReadDir(dir) // one that cannot be read holds none that can
	return disk.HasArchiveMarker(vfs.Default, dir) || slices.ContainsFunc(entries, func(e fs.DirEntry) bool { return isTimeline(e.Name()) })
}

func (a *Archive) String() string { return a.bucket.Locate("") }

// checkPresent returns an error about damage if a small object is missing.
func (a *Archive) checkPresent(ctx context.Context, name string) error {
	r, err := a.bucket.Get(ctx, name)
	if err != nil {
		return a.explainMissing(name, err)
	}
	_, _ = io.Copy(io.Discard, r) // so that its connection serves again
	return r.Close()
}

// fetch returns the stored bytes of a small object, up to a limit.
func (a *Archive) fetch(ctx context.Context, name string, limit int64) ([]byte, error) {
	r, err := a.bucket.Get(ctx, name)
	if err != nil {
		return nil, err
	}
	content, err := io.ReadAll(io.LimitReader(r, limit))
	return content, errors.Join(err, r.Close())
}

// put writes an object, and returns the bytes that it has stored.
func (a *Archive) put(ctx context.Context, name string, fill func(io.Writer) error) (size int64, err error) {
	count := meter(func(bytes int64) { size += bytes })
	err = a.bucket.Put(ctx, name, func(w io.Writer) error { return encode(io.MultiWriter(w, count), name, a.recipients, fill) })
	return size, err
}

// meter is told how many bytes are written to it.
type meter func(bytes int64)

func (m meter) Write(p []byte) (int, error) {
	m(int64(len(p)))
	return len(p), nil
}

// read visits an object's frames. If fetched is set, it is told of the stored bytes as they come.
func (a *Archive) read(ctx context.Context, name string, fetched meter, visit func(frame) error) error {
	r, err := a.bucket.Get(ctx, name)
	if err != nil {
		return a.explainMissing(name, err)
	}
	defer func() { _ = r.Close() }() // it was only read
	var from io.Reader = r
	if fetched != nil {
		from = io.TeeReader(r, fetched)
	}
	return decode(from, name, a.bucket.Locate(name), a.identities, visit)
}

func (a *Archive) explainMissing(name string, err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return damagedf("%s is missing", a.bucket.Locate(name))
	}
	return err
}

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
	text, err := a.fetch(ctx, disk.ArchiveFile, maxMarker)
	if err != nil {
		return nil, err
	}
	return parseMarker(string(text), a.bucket.Locate(disk.ArchiveFile))
}

// encodeMarker returns lines of text: "cairn archive 1", each name of the store's identity, "encrypted" if
// there has been a recipient, and the CRC-32C of those lines in hex.
func encodeMarker(names []string) string {
	text := fmt.Sprintf("%s%d\n%s\n", disk.ArchivePrefix, formatVersion, strings.Join(names, "\n"))
	return fmt.Sprintf("%s%08x\n", text, wal.Checksum([]byte(text)))
}

func parseMarker(text, location string) (datadir.Identity, error) {
	text = strings.ReplaceAll(strings.TrimPrefix(text, "\ufeff"), "\r\n", "\n")
	lines := strings.Split(strings.TrimSuffix(text, "\n"), "\n")
	var whole string // as this format would have it
	if len(lines) >= 3 && lines[1] != encryptedMark {
		whole = encodeMarker(lines[1 : len(lines)-1])
		if text == whole {
			return lines[1 : len(lines)-1], nil
		}
	}
	// A newer version above this format's checksum is damage.
	version, err := strconv.Atoi(strings.TrimPrefix(lines[0], disk.ArchivePrefix))
	if err == nil && version > formatVersion && !strings.HasSuffix(whole, "\n"+lines[len(lines)-1]+"\n") {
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
	known := func(name string) bool { return slices.Contains(names, name) }
	encrypted := known(encryptedMark)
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

// checkUnused refuses a place that holds anything. It accepts a timeline from which nothing can be restored, as a server leaves
// one if its archive vanishes while it writes.
func (a *Archive) checkUnused(ctx context.Context) error {
	entries, err := a.bucket.List(ctx, "")
	for i := 0; i < len(entries) && err == nil; i++ {
		t := &timeline{name: entries[i].Name}
		used := t.name != "lost+found" && t.name != disk.ArchiveFile // another site of the group may have just made that
		if entries[i].Folder && isTimeline(t.name) {
			err = a.listBases(ctx, t)
			used = slices.ContainsFunc(t.whole, func(b base) bool { return !b.lacksParts })
		}
		if used {
			return fmt.Errorf("%s is %w, as far as can be told: it holds %q, and no file %s to say whose that is; use a new or empty place",
				a, ErrOtherStore, t.name, disk.ArchiveFile)
		}
	}
	return err
}
