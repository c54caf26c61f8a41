package backup

import (
	"context"
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/damage"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// damageError is about a file of a backup, for which the advice differs.
type damageError struct{ cause *damage.Error }

func damaged(path, reason string) error { return damageError{damage.In(path, reason)} }
func missing(path string) error         { return damageError{damage.Missing(path)} }

func (e damageError) Unwrap() error { return e.cause }

func (e damageError) Error() string {
	return e.cause.Describe() + " (back up again or use another backup, since cairn repair is only for data directories)"
}

// meter reports what passes through it, and stops when its context ends.
type meter struct {
	ctx    context.Context
	report func(int64)
}

func (m meter) Write(p []byte) (int, error) {
	m.report(int64(len(p)))
	return len(p), m.ctx.Err()
}

// copyStream copies r to w, and returns the size and digest of what it copied.
func copyStream(ctx context.Context, w io.Writer, r io.Reader, report func(int64)) (entry, error) {
	hash := sha256.New()
	// The bare struct hides WriteTo, which would bring a small buffer of its own.
	size, err := io.CopyBuffer(io.MultiWriter(w, hash, meter{ctx, report}), struct{ io.Reader }{r}, make([]byte, 256<<10))
	return entry{size: size, digest: hex.EncodeToString(hash.Sum(nil))}, err
}

func copyFile(ctx context.Context, w io.Writer, path string, report func(int64)) (entry, error) {
	f, err := os.Open(path)
	if errors.Is(err, fs.ErrNotExist) {
		return entry{}, missing(path)
	}
	if err != nil {
		return entry{}, err
	}
	e, err := copyStream(ctx, w, f, report)
	return e, errors.Join(err, f.Close())
}

// copyTo copies the file at path, which must be the one that e describes.
func (e entry) copyTo(ctx context.Context, w io.Writer, path string, report func(int64)) error {
	got, err := copyFile(ctx, w, path, report)
	switch {
	case err != nil:
		return err
	case got.size != e.size:
		return damaged(path, fmt.Sprintf("it has %d bytes, and should have %d", got.size, e.size))
	case got.digest != e.digest:
		return damaged(path, "its checksum does not match")
	}
	return nil
}

// create makes a file that only its owner can read, with durable content.
func create(path string, fill func(io.Writer) error) error {
	f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	if err = fill(f); err == nil {
		err = f.Sync()
	}
	return errors.Join(err, f.Close())
}

func syncDir(path string) error { return disk.SyncDir(vfs.Default, path) }

// strangers returns the names in dir other than the expected ones. A directory
// that does not exist has none.
func strangers(dir string, expected ...string) (names []string, err error) {
	entries, err := os.ReadDir(dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, e := range entries {
		if e.Name() != "lost+found" && !slices.Contains(expected, e.Name()) {
			names = append(names, e.Name())
		}
	}
	return names, err
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}
