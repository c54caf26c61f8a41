package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2/vfs"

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

// Restore makes a data directory at dir, which must be missing or empty, from a
// backup directory or a copy of a stopped data directory.
func Restore(ctx context.Context, source, dir string, progress Progress) (store.Contents, error) {
	if err := checkEmpty(dir); err != nil {
		return store.Contents{}, err
	}
	image, lock, err := Open(ctx, source, progress)
	if err != nil {
		return store.Contents{}, err
	}
	contents, err := build(ctx, dir, progress, func(staging string) error {
		for name, file := range image {
			err := create(filepath.Join(staging, name), func(w io.Writer) error {
				_, err := copyFile(ctx, w, file, progress.in("copying"))
				return err
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	return contents, errors.Join(err, lock.Close())
}

// RestoreTar is Restore from a tar of a backup, which may be gzipped.
func RestoreTar(ctx context.Context, r io.Reader, dir string, progress Progress) (store.Contents, error) {
	if err := checkEmpty(dir); err != nil {
		return store.Contents{}, err
	}
	return build(ctx, dir, progress, func(staging string) error { return unpack(ctx, r, staging, progress) })
}

// restored lists what a restore puts into a directory, in that order.
func restored() []string {
	return []string{disk.PebbleDir, disk.LogDir, disk.IdentityFile, disk.RestoredFile, disk.FormatFile}
}

// checkEmpty allows for what a killed restore has left.
func checkEmpty(dir string) error {
	if exists(filepath.Join(dir, disk.RestoreDir)) {
		return checkHoldsOnly(dir, append(restored(), disk.RestoreDir)...)
	}
	return checkHoldsOnly(dir)
}

func checkHoldsOnly(dir string, expected ...string) error {
	others, err := strangers(dir, expected...)
	if len(others) > 0 {
		return errors.Join(err, fmt.Errorf("%q is not empty (it holds %q): restore into a new directory", dir, others[0]))
	}
	return err
}

// build has fill make a data directory inside dir, checks it, and moves it up.
// A DB refuses dir for as long as the inner directory exists, so not even a kill
// leaves something that looks whole. On a failure dir is left as it was found.
func build(ctx context.Context, dir string, progress Progress, fill func(staging string) error) (contents store.Contents, err error) {
	var made string // the outermost directory that did not exist
	for path := filepath.Clean(dir); !exists(path); path = filepath.Dir(path) {
		made = path
	}
	staging := filepath.Join(dir, disk.RestoreDir)
	killed := exists(staging)
	if err := disk.MakeDir(vfs.Default, staging); err != nil {
		return contents, err
	}
	lock, err := disk.LockExclusive(filepath.Join(staging, lockFile))
	if err != nil {
		return contents, fmt.Errorf("%q: %w", dir, err)
	}
	var moved []string
	defer func() {
		for i := 0; i < len(moved) && err != nil; i++ {
			err = errors.Join(err, os.RemoveAll(moved[i]))
		}
		err = errors.Join(err, os.RemoveAll(staging), lock.Close(), syncDir(dir))
		if err != nil && made != "" {
			removeUpTo(dir, made)
		}
	}()
	if killed {
		err = errors.Join(clean(dir), clean(staging))
	}
	// Something may have come since the first look, but from now on nothing will.
	if err := errors.Join(err, checkHoldsOnly(dir, disk.RestoreDir)); err != nil {
		return contents, err
	}
	pebbleDir := filepath.Join(staging, disk.PebbleDir)
	if err := errors.Join(os.Mkdir(pebbleDir, disk.DirMode), os.Mkdir(filepath.Join(staging, disk.LogDir), disk.DirMode),
		os.WriteFile(filepath.Join(pebbleDir, lockFile), nil, 0o600)); err != nil {
		return contents, err
	}
	if err := fill(staging); err != nil {
		return contents, err
	}
	if contents, err = Check(ctx, staging, progress); err != nil {
		return contents, err
	}
	if err := create(filepath.Join(staging, disk.RestoredFile), func(io.Writer) error { return nil }); err != nil {
		return contents, err
	}
	for _, name := range restored() {
		if !exists(filepath.Join(staging, name)) { // format 1 has no identity
			continue
		}
		if err := os.Rename(filepath.Join(staging, name), filepath.Join(dir, name)); err != nil {
			return contents, err
		}
		moved = append(moved, filepath.Join(dir, name))
	}
	return contents, errors.Join(syncDir(filepath.Join(dir, disk.PebbleDir)), syncDir(filepath.Join(dir, disk.LogDir)), syncDir(dir))
}

// clean removes what a restore puts into a directory.
func clean(dir string) (err error) {
	for _, name := range append(restored(), disk.ManifestFile, filesDir) {
		err = errors.Join(err, os.RemoveAll(filepath.Join(dir, name)))
	}
	return err
}

// removeUpTo removes dir and its parents as far as outermost, while they are empty.
func removeUpTo(dir, outermost string) {
	for path := filepath.Clean(dir); os.Remove(path) == nil && path != outermost; {
		path = filepath.Dir(path)
	}
}
