package backup

import (
	"archive/tar"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

const lockFile = "LOCK"

// Result describes a backup.
type Result struct {
	store.Contents

	// Size is the bytes in its files, and Copied how many of those were new.
	Size, Copied int64

	// Replaced is the items in the backup that it took the place of, or 0 if that is not known.
	Replaced uint64
}

// ToDir backs image up in dest, which must be missing, empty or a backup of the same store, as
// Target explains.
func ToDir(ctx context.Context, image store.Image, dest string, progress Progress) (Result, error) {
	return Target{Path: dest}.toDir(ctx, image, progress)
}

func (t Target) toDir(ctx context.Context, image store.Image, progress Progress) (r Result, err error) {
	if err := t.checkOutside(image); err != nil {
		return r, err
	}
	dest := t.Path
	others, err := strangers(dest, disk.ManifestFile, disk.ManifestFile+".tmp", lockFile, filesDir)
	if err != nil {
		return r, err
	}
	// A first run that was interrupted has its lock and no manifest.
	if files := filepath.Join(dest, filesDir); !exists(filepath.Join(dest, disk.ManifestFile)) &&
		(len(others) > 0 || exists(files) && !exists(filepath.Join(dest, lockFile))) {
		return r, fmt.Errorf("%q is not empty and is not a Cairn backup", dest)
	}
	if _, err := readManifest(dest); errors.Is(err, store.ErrNewerFormat) {
		return r, err
	}
	if err := disk.MakeDir(vfs.Default, dest); err != nil {
		return r, err
	}
	lock, err := disk.LockExclusive(filepath.Join(dest, lockFile))
	if err != nil {
		return r, fmt.Errorf("backup %q: %w", dest, err)
	}
	defer func() { err = errors.Join(err, lock.Close()) }()

	earlier, err := readManifest(dest)
	if err != nil { // whose it was cannot be told, and it is no good
		earlier = manifest{}
	}
	identity, err := identityOf(image)
	if err = cmp.Or(err, t.checkOwner(earlier, identity)); err != nil {
		return r, err
	}
	m, err := describe(ctx, image, progress)
	if err != nil {
		return r, err
	}
	r.Replaced = earlier.itemsIn(ctx, dest, progress)
	if r.Copied, err = copyNew(ctx, m, image, dest, progress); err != nil {
		return r, err
	}
	if r.Contents, err = store.Verify(ctx, m.image(dest), progress.in("verifying")); err != nil {
		if _, cause := store.Verify(ctx, image, progress.in("verifying")); cause != nil {
			return r, cause // which names the file in the data directory
		}
		return r, fmt.Errorf("the copy is no good: %w", err)
	}
	m.items = r.Items
	if err := disk.Replace(vfs.Default, filepath.Join(dest, disk.ManifestFile), m.encode()); err != nil {
		return r, err
	}
	r.Size = m.size()
	return r, prune(m, dest)
}

// copyNew leaves dest with a good copy of each file. It reads those that are
// there already, and so mends any that have been damaged.
func copyNew(ctx context.Context, m manifest, image store.Image, dest string, progress Progress) (copied int64, err error) {
	files := filepath.Join(dest, filesDir)
	if err := disk.MakeDir(vfs.Default, files); err != nil {
		return 0, err
	}
	partial := filepath.Join(files, "partial")
	defer func() { err = errors.Join(err, os.RemoveAll(partial)) }()
	for _, e := range m.entries {
		target := filepath.Join(dest, e.object())
		if e.copyTo(ctx, io.Discard, target, progress.in("comparing")) == nil {
			continue
		}
		err := os.RemoveAll(partial)
		if err == nil {
			err = create(partial, func(w io.Writer) error { return e.copyTo(ctx, w, image[e.name], progress.in("copying")) })
		}
		if err == nil {
			err = e.copyTo(ctx, io.Discard, partial, progress.in("comparing"))
		}
		if err == nil {
			err = os.Rename(partial, target)
		}
		if err != nil {
			return copied, err
		}
		copied += e.size
	}
	return copied, syncDir(files)
}

func prune(m manifest, dest string) error {
	needed := map[string]bool{}
	for _, e := range m.entries {
		needed[path.Base(e.object())] = true
	}
	entries, err := os.ReadDir(filepath.Join(dest, filesDir))
	for _, e := range entries {
		if !needed[e.Name()] {
			err = errors.Join(err, os.Remove(filepath.Join(dest, filesDir, e.Name())))
		}
	}
	return err
}

// ToTar writes a backup of image as a tar, which unpacks to a backup directory.
func ToTar(ctx context.Context, image store.Image, w io.Writer, progress Progress) (r Result, err error) {
	m, err := describe(ctx, image, progress)
	if err != nil {
		return r, err
	}
	if r.Contents, err = store.Verify(ctx, image, progress.in("verifying")); err != nil {
		return r, err
	}
	m.items = r.Items
	archive := tar.NewWriter(w)
	begin := func(name string, size int64) error {
		return archive.WriteHeader(&tar.Header{Name: name, Size: size, Mode: 0o600, ModTime: m.created})
	}
	text := m.encode()
	if err = begin(disk.ManifestFile, int64(len(text))); err == nil {
		_, err = archive.Write(text)
	}
	for i := 0; i < len(m.entries) && err == nil; i++ {
		e := m.entries[i]
		if err = begin(e.object(), e.size); err == nil {
			err = e.copyTo(ctx, archive, image[e.name], progress.in("copying"))
		}
	}
	if err != nil {
		return r, err
	}
	r.Size, r.Copied = m.size(), m.size()
	return r, archive.Close()
}
