package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

func newImport() *cobra.Command {
	var from string
	var login credentials
	cmd := withTask(&cobra.Command{
		Use: "import SOURCE", Short: "Load items from a dump or a backup, from memcachedb's files or from a running server", Args: argumentCount(0, 1),
		Long: `Load items into a data directory whose server is stopped. They replace any items
with the same keys, so an import can be run again.

SOURCE is recognised by its content:
  - the output of cairn dump or db_dump, gzipped or not; "-" is standard input
  - whatever cairn restore takes: a backup, a tar of one, or a stopped data directory
  - a memcachedb home directory or database file, which is never changed

To read the items from a running server instead, give --from and no SOURCE.`,
		Example: `  cairn import -H /var/lib/cairn users.dump.gz
  cairn import -H /data1/memcachedb /data1/memcachedb
  cairn import -H /var/lib/cairn --from 127.0.0.1:21201`,
	}, func(t *task) (result string, err error) {
		if (from == "") == (len(t.args) == 0) {
			return "", usagef("give either SOURCE or --from; see cairn import --help")
		}
		if !t.flags.Changed("log-dir") {
			t.config.Store.LogDir = "" // the server's own is not memcachedb's
		}
		err = t.keepOwner(func() error {
			result, err = runImport(t, from, &login)
			return err
		})
		return result, err
	}, "log-dir", "db-file", "memory-limit", "user")
	cmd.Flags().StringVar(&from, "from", "", "read from the running memcachedb, memcached or Cairn at `HOST:PORT`")
	login.addFlags(cmd.Flags())
	cmd.Flags().Lookup("log-dir").Usage = "the `DIR` that holds memcachedb's logs, if it ran with -G"
	cmd.Flags().Lookup("db-file").Usage = "the file `NAME` of memcachedb's database, if it ran with -f"
	cmd.Flags().Lookup("memory-limit").Usage = "memory for caches during the import: `MB` is in MiB, or has a unit, such as 2g"
	return cmd
}

func runImport(t *task, from string, login *credentials) (string, error) {
	if from != "" {
		ctx, hangUp := context.WithCancel(t.ctx)
		defer hangUp()
		options, err := login.options()
		if err != nil {
			return "", err
		}
		source, err := transfer.FromServer(ctx, withPort(from), options)
		if err != nil {
			return "", err
		}
		return load(t, transfer.Import{Source: source}, "--from", from)
	}
	if t.args[0] == "-" {
		return importStream(t, t.stdin, "-")
	}
	path, err := filepath.Abs(t.args[0])
	if err != nil {
		return "", err
	}
	// A home may have become a data directory too, and its import may be run again.
	_, homeErr := transfer.FindHome(path, t.config.DBFile, "")
	if _, err := os.Stat(filepath.Join(path, "FORMAT")); err == nil && homeErr != nil || backup.IsBackup(path) {
		return importDirectory(t, path)
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() || transfer.IsDatabase(path) {
		return importHome(t, path)
	}
	return importFile(t, path)
}

func importFile(t *task, path string) (_ string, err error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	// What can be read twice is checked first, so that damage changes nothing.
	if _, err := f.Seek(0, io.SeekStart); err == nil {
		in := bufio.NewReader(f)
		if transfer.IsTar(in) {
			return importStream(t, in, path)
		}
		if err := transfer.Rehearse(t.ctx, transfer.FromStream(in), t.progress.in("checking")); err != nil {
			return "", fmt.Errorf("%s: %w; nothing was imported", t.args[0], err)
		}
		if _, err := f.Seek(0, io.SeekStart); err != nil {
			return "", err
		}
	}
	return importStream(t, f, path)
}

func importStream(t *task, r io.Reader, name string) (result string, err error) {
	in := bufio.NewReader(r)
	if !transfer.IsTar(in) {
		return load(t, transfer.StreamImport(in), name)
	}
	err = withScratch(t, func(scratch string) error {
		if err := os.MkdirAll(scratch, 0o700); err != nil {
			return err
		}
		return withTar(t, in, scratch, func(image store.Image) error {
			result, err = importImage(t, image, name)
			return err
		})
	})
	return result, err
}

func importDirectory(t *task, path string) (string, error) {
	source, _ := os.Stat(path) // it has been listed
	if target, err := os.Stat(t.config.DataDir); err == nil && os.SameFile(source, target) {
		return "", usagef("%q is the data directory itself: give another with -H", path)
	}
	if err := transfer.CheckFinished(path); err != nil {
		return "", err
	}
	image, lock, err := backup.Open(t.ctx, path, t.progress.add)
	if errors.Is(err, store.ErrLocked) {
		return "", fmt.Errorf("%w: stop it first, or import what cairn dump writes", err)
	} else if err != nil {
		return "", err
	}
	result, err := importImage(t, image, path)
	return result, errors.Join(err, lock.Close())
}

func importImage(t *task, image store.Image, name string) (result string, err error) {
	if _, err := store.Verify(t.ctx, image, t.progress.in("checking")); err != nil {
		return "", fmt.Errorf("%w; nothing was imported", err)
	}
	err = withItems(image, func(view store.View) error {
		result, err = load(t, transfer.ViewImport(view), name)
		return err
	})
	return result, err
}

// withScratch gives fn a path for a copy of the source. That is as large as the data, so it is on
// the disk meant for that.
func withScratch(t *task, fn func(scratch string) error) error {
	scratch := filepath.Join(t.config.DataDir, "import-copy")
	if err := os.RemoveAll(scratch); err != nil {
		return err
	}
	_, statErr := os.Stat(t.config.DataDir)
	err := errors.Join(fn(scratch), os.RemoveAll(scratch))
	if statErr != nil {
		_ = os.Remove(t.config.DataDir) // it goes only if nothing was imported
	}
	return err
}

func importHome(t *task, path string) (result string, err error) {
	home, err := transfer.FindHome(path, t.config.DBFile, t.config.Store.LogDir)
	if err != nil {
		return "", err
	}
	err = withScratch(t, func(scratch string) error {
		source, err := transfer.FromHome(t.ctx, home, scratch, t.progress.in("copying"))
		if err == nil {
			result, err = load(t, transfer.Import{Source: source}, path)
		}
		return err
	})
	if len(home.Logs) == 0 {
		result += "; there were no log.* files to replay"
	}
	return result, err
}

// load imports from source, which args name on a command line.
func load(t *task, i transfer.Import, args ...string) (string, error) {
	c := t.config
	i.Again, i.Report = transfer.Command(c.DataDir, c.DBFile, c.Store.LogDir, args...), t.progress.in("importing")
	totals, expired, err := i.Load(t.ctx, c.DataDir, c.Store)
	if err != nil && totals.Items > 0 {
		err = fmt.Errorf("%w; imported before that: %s", err, plural(totals.Items, "item"))
	}
	result := "imported " + describeItems(totals.Items, totals.Bytes)
	if expired > 0 {
		result += fmt.Sprintf("; %d more had expired", expired)
	}
	return result, err
}
