package cli

import (
	"errors"
	"io"
	"os"
	"time"

	"github.com/cairn-kv/cairn/rangeops"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

// withSource calls dir or tar, by what a source of restore is.
func withSource(t *task, source string, dir func() error, tar func(io.Reader) error) error {
	if source == "-" {
		return tar(t.stdin)
	}
	f, err := os.Open(source)
	if err != nil {
		return err
	}
	defer func() { _ = f.Close() }() // it was only read
	if info, err := f.Stat(); err == nil && info.IsDir() {
		return dir()
	}
	return tar(f)
}

// withTar unpacks a tar of a backup in scratch, for as long as fn runs.
func withTar(t *task, in io.Reader, scratch string, fn func(store.Image) error) error {
	image, lock, err := backup.OpenTar(t.ctx, in, scratch, t.progress.add)
	if err != nil {
		return err
	}
	return errors.Join(fn(image), lock.Close())
}

// withItems shows the items of an image as a server would serve them.
func withItems(image store.Image, fn func(store.View) error) error {
	reader, err := store.NewReader(image)
	if err != nil {
		return err
	}
	return errors.Join(fn(rangeops.Finished(reader, reader.Unfinished(), store.TimeOf(time.Now()))), reader.Close())
}
