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
	if err := t.checkOwner(earlier, image); err != nil {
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
	for stream := tar.NewReader(source); ; {
		h, err := stream.Next()
		if err != nil {
			return manifest{}, errors.New("it exists, and is not a Cairn backup")
		}
		if path.Clean(h.Name) == disk.ManifestFile {
			text, err := io.ReadAll(io.LimitReader(stream, maxManifestSize))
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
	stream := tar.NewWriter(w)
	begin := func(name string, size int64) error {
		return stream.WriteHeader(&tar.Header{Name: name, Size: size, Mode: 0o600, ModTime: m.created})
	}
	text := m.encode()
	if err = begin(disk.ManifestFile, int64(len(text))); err == nil {
		_, err = stream.Write(text)
	}
	for i := 0; i < len(m.entries) && err == nil; i++ {
		e := m.entries[i]
		if err = begin(e.object(), e.size); err == nil {
			err = e.copyTo(ctx, stream, image[e.name], progress.in("copying"))
		}
	}
	if err != nil {
		return r, err
	}
	r.Size, r.Copied = m.size(), m.size()
	return r, stream.Close()
}

var errTruncated = errors.New("the tar is truncated")

// unpack turns a tar into a data directory at staging. The entries may come in
// any order, so they are put in place once the manifest has vouched for them.
func unpack(ctx context.Context, r io.Reader, staging string, progress Progress) error {
	got, err := extract(ctx, r, staging, progress)
	if errors.Is(err, io.ErrUnexpectedEOF) {
		return errTruncated
	}
	if err != nil {
		return err
	}
	if _, ok := got[disk.ManifestFile]; !ok {
		return fmt.Errorf("the tar has no %s, so it is not a Cairn backup", disk.ManifestFile)
	}
	m, err := readManifest(staging)
	if err != nil {
		return err
	}
	for _, e := range m.entries {
		switch actual, ok := got[e.object()]; {
		case !ok:
			return missing(e.object() + " in the tar")
		case actual.size != e.size || actual.digest != e.digest:
			return damaged(e.object()+" in the tar", "its checksum does not match")
		}
		if err := os.Rename(filepath.Join(staging, e.object()), filepath.Join(staging, e.name)); err != nil {
			return err
		}
	}
	// Without these two it is no longer taken for a backup.
	return errors.Join(os.Remove(filepath.Join(staging, disk.ManifestFile)), os.RemoveAll(filepath.Join(staging, filesDir)))
}

// extract writes out the manifest and the files, and nothing else.
func extract(ctx context.Context, r io.Reader, staging string, progress Progress) (got map[string]entry, err error) {
	if r, err = unzipped(r); err != nil {
		return nil, err
	}
	var read int64
	source := io.TeeReader(r, meter{ctx, func(bytes int64) { read += bytes }})
	if err := os.Mkdir(filepath.Join(staging, filesDir), disk.DirMode); err != nil {
		return nil, err
	}
	got = map[string]entry{}
	for stream := tar.NewReader(source); ; {
		const block = 512
		before := (read + block - 1) / block * block
		h, err := stream.Next()
		switch {
		case errors.Is(err, io.EOF) && read < before+2*block: // a tar ends with two empty blocks
			return nil, errTruncated
		case errors.Is(err, io.EOF):
			_, err = io.Copy(io.Discard, source) // gzip checks its sum at the end
			return got, err
		case errors.Is(err, tar.ErrHeader):
			return nil, fmt.Errorf("not a tar, or a damaged one, at byte %d", before)
		case err != nil:
			return nil, err
		}
		name := path.Clean(h.Name)
		switch {
		case h.Typeflag == tar.TypeDir, name == lockFile:
			continue
		case h.Typeflag != tar.TypeReg, name != disk.ManifestFile && path.Dir(name) != filesDir:
			return nil, fmt.Errorf("the tar holds %q, which is no part of a Cairn backup", h.Name)
		}
		err = create(filepath.Join(staging, name), func(w io.Writer) (err error) {
			got[name], err = copyStream(ctx, w, stream, progress.in("copying"))
			return err
		})
		if err != nil {
			return nil, err
		}
	}
}
