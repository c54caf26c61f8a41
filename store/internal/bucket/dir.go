package bucket

import (
	"bufio"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/cockroachdb/pebble/v2/vfs"

	"github.com/cairn-kv/cairn/store/internal/disk"
)

// partialPrefix begins the name of a file that is being written, in the top folder.
const partialPrefix = ".partial-"

// dir is a Bucket in a directory.
type dir string

func openDir(path string) (Bucket, error) {
	if path == "" || regexp.MustCompile(`^[A-Za-z][A-Za-z0-9]*://`).MatchString(path) {
		scheme, _, _ := strings.Cut(path, "//") // the rest may hold a password
		return nil, fmt.Errorf("the address %q is neither a directory nor s3://bucket/prefix", scheme)
	}
	path, err := filepath.Abs(path)
	return dir(path), err
}

func (d dir) Locate(name string) string { return filepath.Join(string(d), name) }

func (d dir) Put(ctx context.Context, name string, write func(io.Writer) error) error {
	path := d.Locate(name)
	if err := disk.MakeDir(vfs.Default, filepath.Dir(path)); err != nil {
		return err
	}
	f, err := os.CreateTemp(string(d), partialPrefix)
	if err != nil {
		return err
	}
	buffer := bufio.NewWriterSize(f, 256<<10)
	if err = write(buffer); err == nil {
		err = buffer.Flush()
	}
	if err == nil {
		err = f.Sync()
	}
	if err = cmp.Or(err, f.Close(), ctx.Err()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		_ = os.Remove(f.Name()) // or Tidy will
		return err
	}
	return disk.SyncDir(vfs.Default, filepath.Dir(path))
}

func (d dir) Get(_ context.Context, name string) (io.ReadCloser, error) {
	return os.Open(d.Locate(name))
}

func (d dir) List(_ context.Context, folder string) (list []Entry, err error) {
	files, err := os.ReadDir(d.Locate(folder))
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	for _, file := range files {
		switch info, err := file.Info(); {
		case errors.Is(err, fs.ErrNotExist): // it has just been removed
		case err != nil:
			return nil, err
		case !strings.HasPrefix(file.Name(), partialPrefix):
			list = append(list, Entry{file.Name(), info.Size(), file.IsDir()})
		}
	}
	return list, err
}

func (d dir) RemoveFolder(_ context.Context, folder string) error {
	return os.RemoveAll(d.Locate(folder))
}

func (d dir) Tidy(context.Context) error {
	files, err := os.ReadDir(string(d))
	for _, file := range files {
		if info, statErr := file.Info(); statErr == nil && strings.HasPrefix(file.Name(), partialPrefix) && time.Since(info.ModTime()) > leftoverAge {
			err = errors.Join(err, os.Remove(d.Locate(file.Name())))
		}
	}
	return err
}
