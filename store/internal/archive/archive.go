package archive

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"

	"filippo.io/age"
	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/bucket"
	"github.com/cairn-kv/cairn/store/internal/disk"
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
	return a.readCounting(ctx, name, new(int64), visit)
}

// readCounting adds to a count the stored bytes, as it fetches them.
func (a *Archive) readCounting(ctx context.Context, name string, count *int64, visit func(frame) error) error {
	r, err := a.bucket.Get(ctx, name)
	if err != nil {
		return missing(a.bucket.Locate(name), err)
	}
	defer func() { _ = r.Close() }() // it was only read
	return decode(io.TeeReader(r, countingWriter{io.Discard, count}), name, a.bucket.Locate(name), a.identities, visit)
}
