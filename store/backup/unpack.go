package backup

import (
	"archive/tar"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

var errTruncated = errors.New("the tar is truncated")

// counter counts the bytes read through it.
type counter struct {
	io.Reader
	n int64
}

func (c *counter) Read(p []byte) (int, error) {
	n, err := c.Reader.Read(p)
	c.n += int64(n)
	return n, err
}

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
	return os.Remove(filepath.Join(staging, disk.ManifestFile))
}

// extract writes out the manifest and the files, and nothing else.
func extract(ctx context.Context, r io.Reader, staging string, progress Progress) (got map[string]entry, err error) {
	source := &counter{}
	if source.Reader, err = unzipped(r); err != nil {
		return nil, err
	}
	if err := os.Mkdir(filepath.Join(staging, filesDir), disk.DirMode); err != nil {
		return nil, err
	}
	got = map[string]entry{}
	for archive := tar.NewReader(source); ; {
		const block = 512
		before := (source.n + block - 1) / block * block
		h, err := archive.Next()
		switch {
		case errors.Is(err, io.EOF) && source.n < before+2*block: // a tar ends with two empty blocks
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
			got[name], err = copyStream(ctx, w, archive, progress.in("copying"))
			return err
		})
		if err != nil {
			return nil, err
		}
	}
}
