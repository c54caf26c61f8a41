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
	if version, err := strconv.Atoi(strings.TrimPrefix(lines[0], disk.ArchivePrefix)); err == nil && version > formatVersion {
		return nil, fmt.Errorf("%s was %w (archive format %d)", location, datadir.ErrNewerFormat, version)
	}
	if len(lines) < 3 || encodeMarker(lines[1:len(lines)-1]) != text {
		return nil, damagedf("%s is damaged: its checksum does not match", location)
	}
	return lines[1 : len(lines)-1], nil
}

// Claim makes an empty place the archive of a store, or checks that it is that store's.
func (a *Archive) Claim(ctx context.Context, store datadir.Identity) error {
	names, err := a.owner(ctx)
	if errors.Is(err, fs.ErrNotExist) {
		err = a.checkUnused(ctx)
	}
	if err != nil {
		return err
	}
	unknown := slices.DeleteFunc(slices.Clone(store), func(name string) bool { return slices.Contains(names, name) })
	switch {
	case len(names) > 0 && len(unknown) == len(store):
		return fmt.Errorf("%s is %w: give each store a place of its own, or restore this one from there", a, ErrOtherStore)
	case slices.Contains(names, encryptedMark) && len(a.recipients) == 0:
		return fmt.Errorf("%s %w", a, errPlaintext)
	case !slices.Contains(names, encryptedMark) && len(a.recipients) > 0:
		unknown = append(unknown, encryptedMark)
	case slices.Contains(names, store[len(store)-1]):
		return nil
	}
	// A store that has become a group adds the group's name, which is all that the other sites share.
	return a.bucket.Put(ctx, disk.ArchiveFile, func(w io.Writer) error {
		_, err := io.WriteString(w, encodeMarker(append(names, unknown...)))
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
			return fmt.Errorf("%s is %w: it holds %q, and no file %s", a, ErrOtherStore, t.name, disk.ArchiveFile)
		}
	}
	return err
}

// checkPresent fetches a small object.
func (a *Archive) checkPresent(ctx context.Context, name string) error {
	r, err := a.bucket.Get(ctx, name)
	if err != nil {
		return missing(a.bucket.Locate(name), err)
	}
	_, _ = io.Copy(io.Discard, r) // so that its connection serves again
	return r.Close()
}

// put returns the bytes that it has stored.
func (a *Archive) put(ctx context.Context, name string, fill func(io.Writer) error) (size int64, err error) {
	err = a.bucket.Put(ctx, name, func(w io.Writer) error { return encode(countingWriter{w, &size}, name, a.recipients, fill) })
	return size, err
}

type countingWriter struct {
	io.Writer
	count *int64
}

func (w countingWriter) Write(p []byte) (int, error) {
	*w.count += int64(len(p))
	return w.Writer.Write(p)
}

func (a *Archive) read(ctx context.Context, name string, visit func(frame) error) error {
	r, err := a.bucket.Get(ctx, name)
	if err != nil {
		return missing(a.bucket.Locate(name), err)
	}
	defer func() { _ = r.Close() }() // it was only read
	return decode(r, name, a.bucket.Locate(name), a.identities, visit)
}
