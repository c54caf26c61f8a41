package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"path/filepath"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// IsBackup reports whether dir is a backup, as against a data directory.
func IsBackup(dir string) bool {
	return exists(filepath.Join(dir, disk.ManifestFile)) ||
		exists(filepath.Join(dir, filesDir)) && !exists(filepath.Join(dir, disk.FormatFile))
}

// Open returns the image in a backup, after checking every file's checksum, or
// the one in a stopped data directory. It stays as it is until lock is closed.
func Open(ctx context.Context, dir string, progress Progress) (image store.Image, lock io.Closer, err error) {
	if !IsBackup(dir) {
		return store.OpenImage(dir)
	}
	if lock, err = disk.LockShared(filepath.Join(dir, lockFile)); err != nil {
		return nil, nil, fmt.Errorf("backup %q: %w", dir, err)
	}
	m, err := readManifest(dir)
	image = m.image(dir)
	for i := 0; i < len(m.entries) && ctx.Err() == nil; i++ {
		e := m.entries[i]
		err = errors.Join(err, e.copyTo(ctx, io.Discard, image[e.name], progress.in("reading")))
	}
	if err := errors.Join(err, ctx.Err()); err != nil {
		return nil, nil, errors.Join(err, lock.Close())
	}
	return image, lock, nil
}

// Check reads a backup or a stopped data directory in full, and changes nothing.
// Its error names each damaged file.
func Check(ctx context.Context, dir string, progress Progress) (store.Contents, error) {
	image, lock, err := Open(ctx, dir, progress)
	if err != nil {
		return store.Contents{}, err
	}
	contents, err := store.Verify(ctx, image, progress.in("verifying"))
	return contents, errors.Join(err, lock.Close())
}
