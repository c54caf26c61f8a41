package backup

import (
	"archive/tar"
	"bufio"
	"compress/gzip"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/internal/disk"
)

// Write makes a backup. It is a tar if the path ends in .tar, and a gzipped one if it ends in
// .tar.gz or .tgz, unless a directory of that name exists. Otherwise it is a directory, as for
// ToDir. A tar replaces an earlier one only once it is whole.
func (t Target) Write(ctx context.Context, image store.Image, progress Progress) (Result, error) {
	if !t.IsTar() {
		return t.toDir(ctx, image, progress)
	}
	return t.toTarFile(ctx, image, strings.HasSuffix(strings.ToLower(t.Path), "gz"), progress)
}

// IsTar reports whether Write would make a tar.
func (t Target) IsTar() bool {
	name := strings.ToLower(t.Path)
	info, err := os.Stat(t.Path)
	return (err != nil || !info.IsDir()) && (strings.HasSuffix(name, ".tar") || strings.HasSuffix(name, ".tar.gz") || strings.HasSuffix(name, ".tgz"))
}

func (t Target) toTarFile(ctx context.Context, image store.Image, zipped bool, progress Progress) (r Result, err error) {
	if err := t.checkOutside(image); err != nil {
		return r, err
	}
	dest := disk.Resolve(t.Path)
	earlier, err := readTarManifest(dest)
	switch {
	case errors.Is(err, fs.ErrNotExist):
	case errors.Is(err, store.ErrNewerFormat), errors.Is(err, errNotAFile), errors.As(err, new(*fs.PathError)):
		return r, fmt.Errorf("%q: %w", t.Path, err)
	case err != nil && !t.Force:
		return r, fmt.Errorf("%q is %w: %w", t.Path, ErrOtherStore, err)
	}
	identity, err := identityOf(image)
	if err == nil {
		err = t.checkOwner(earlier, identity)
	}
	if err != nil {
		return r, err
	}
	folder := disk.ParentOf(dest)
	if err := disk.MakeDir(vfs.Default, folder); err != nil {
		return r, err
	}
	partial := dest + ".partial-" + rand.Text()[:8]
	err = create(partial, func(w io.Writer) (err error) {
		r, err = writeTar(ctx, image, w, zipped, progress)
		return err
	})
	if err == nil {
		err = os.Rename(partial, dest)
	}
	if err != nil {
		return Result{}, errors.Join(err, os.RemoveAll(partial))
	}
	r.Replaced = earlier.items
	return r, syncDir(folder)
}

func writeTar(ctx context.Context, image store.Image, w io.Writer, zipped bool, progress Progress) (Result, error) {
	buffered := bufio.NewWriterSize(w, 256<<10)
	if !zipped {
		r, err := ToTar(ctx, image, buffered, progress)
		return r, errors.Join(err, buffered.Flush())
	}
	zip, _ := gzip.NewWriterLevel(buffered, gzip.BestSpeed) // the level is valid
	r, err := ToTar(ctx, image, zip, progress)
	return r, errors.Join(err, zip.Close(), buffered.Flush())
}

var errNotAFile = errors.New("it is not a regular file: to write a tar there, give - and redirect the output")

// readTarManifest takes an empty file, such as mktemp makes, for a missing one.
func readTarManifest(file string) (_ manifest, err error) {
	switch info, err := os.Stat(file); {
	case err != nil:
		return manifest{}, err
	case !info.Mode().IsRegular():
		return manifest{}, errNotAFile
	case info.Size() == 0:
		return manifest{}, fs.ErrNotExist
	}
	f, err := os.Open(file)
	if err != nil {
		return manifest{}, err
	}
	defer func() { _ = f.Close() }() // it was only read
	source, err := unzipped(f)
	if err != nil {
		return manifest{}, err
	}
	for archive := tar.NewReader(source); ; {
		h, err := archive.Next()
		if err != nil {
			return manifest{}, errors.New("it exists, and is not a Cairn backup")
		}
		if path.Clean(h.Name) == disk.ManifestFile {
			text, err := io.ReadAll(io.LimitReader(archive, maxManifestSize))
			if err != nil {
				return manifest{}, err
			}
			return parseManifest(text)
		}
	}
}

// unzipped returns the content of a stream that may be gzipped.
func unzipped(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(r)
	if magic, _ := buffered.Peek(2); string(magic) == "\x1f\x8b" {
		return gzip.NewReader(buffered)
	}
	return buffered, nil
}

// OpenTar is Open for a tar of a backup, which may be gzipped. It unpacks that into a new folder
// in scratch, which closing lock removes.
func OpenTar(ctx context.Context, r io.Reader, scratch string, progress Progress) (image store.Image, lock io.Closer, err error) {
	dir, err := os.MkdirTemp(scratch, "cairn-tar-")
	if err != nil {
		return nil, nil, err
	}
	err = errors.Join(os.Mkdir(filepath.Join(dir, disk.PebbleDir), disk.DirMode), os.Mkdir(filepath.Join(dir, disk.LogDir), disk.DirMode))
	if err == nil {
		err = unpack(ctx, r, dir, progress)
	}
	if err == nil {
		image, lock, err = store.OpenImage(dir)
	}
	if err != nil {
		return nil, nil, errors.Join(err, os.RemoveAll(dir))
	}
	return image, unpacked{lock, dir}, nil
}

type unpacked struct {
	lock io.Closer
	dir  string
}

func (u unpacked) Close() error { return errors.Join(u.lock.Close(), os.RemoveAll(u.dir)) }
