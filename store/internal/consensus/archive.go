package consensus

import (
	"archive/tar"
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// A checkpoint travels as a tar of its files. Raft must be told the size first.
const tarBlock = 512

func listArchive(dir string) (files []*tar.Header, size int64, err error) {
	size = 2 * tarBlock
	err = fs.WalkDir(os.DirFS(dir), ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		info, err := entry.Info()
		if err == nil {
			files = append(files, &tar.Header{Name: name, Size: info.Size(), Format: tar.FormatGNU})
			size += tarBlock + (info.Size()+tarBlock-1)/tarBlock*tarBlock
		}
		return err
	})
	return files, size, err
}

func pack(w io.Writer, dir string, files []*tar.Header) error {
	archive := tar.NewWriter(w)
	for _, header := range files {
		f, err := os.Open(filepath.Join(dir, header.Name))
		if err != nil {
			return err
		}
		if err = archive.WriteHeader(header); err == nil {
			_, err = io.Copy(archive, f)
		}
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
	return archive.Close()
}

func unpack(r io.Reader, dir string) error {
	for archive := tar.NewReader(r); ; {
		header, err := archive.Next()
		if errors.Is(err, io.EOF) {
			return nil
		}
		if err != nil {
			return err
		}
		if !filepath.IsLocal(header.Name) {
			return fmt.Errorf("the checkpoint names the file %q, which is outside it", header.Name)
		}
		path := filepath.Join(dir, header.Name)
		dirErr := os.MkdirAll(filepath.Dir(path), disk.DirMode)
		f, err := os.OpenFile(path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
		if err != nil {
			return cmp.Or(dirErr, err)
		}
		_, err = io.Copy(f, archive)
		if err := errors.Join(err, f.Close()); err != nil {
			return err
		}
	}
}
