package backup

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// ErrOtherStore is wrapped by the refusal to replace what is not a backup of the same store.
var ErrOtherStore = errors.New("not a backup of this store")

// Target is where a backup goes. It may not lie inside the data directory.
//
// A data directory has a lasting identity, which its backups and the directories restored from
// them share, as do the sites of a group. A backup replaces only one with the same identity, or
// one that has none because it is of format 1.
type Target struct {
	Path string

	// Force lets it replace the backup of another store.
	Force bool
}

// checkOwner refuses to replace an earlier backup with that of another store.
func (t Target) checkOwner(earlier manifest, image store.Image) error {
	identity, err := identityOf(image)
	if err != nil {
		return err
	}
	shared := slices.ContainsFunc(earlier.identity, func(name string) bool { return slices.Contains(identity, name) })
	if t.Force || shared || len(earlier.identity) == 0 {
		return nil
	}
	return fmt.Errorf("%q is %w: it has %d items from %s, of a store whose ID file differs", t.Path, ErrOtherStore, earlier.items, earlier.created.Format(time.RFC3339))
}

// checkOutside refuses a place that the server, or the loss of its directory, would take away.
func (t Target) checkOutside(image store.Image) error {
	dir := filepath.Dir(image[disk.FormatFile])
	if parent := filepath.Dir(dir); filepath.Base(parent) == disk.CheckpointsDir && exists(filepath.Join(filepath.Dir(parent), disk.FormatFile)) {
		dir = filepath.Dir(parent)
	}
	return disk.CheckOutside(t.Path, dir)
}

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

// Write makes a backup. It is a tar if the path ends in .tar, and a gzipped one if it ends in
// .tar.gz or .tgz, unless a directory of that name exists. Otherwise it is a directory, as for
// ToDir. A tar replaces an earlier one only once it is whole.
func (t Target) Write(ctx context.Context, image store.Image, progress Progress) (Result, error) {
	if !t.IsTar() {
		return t.toDir(ctx, image, progress)
	}
	return t.toTarFile(ctx, image, strings.HasSuffix(strings.ToLower(t.Path), "gz"), progress)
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
	if err := t.checkOwner(earlier, image); err != nil {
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
