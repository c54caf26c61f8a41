package cli

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

// importer is the flags of cairn import, and one run of it.
type importer struct {
	*task
	from, to                    string
	keepExisting, replace, move bool
	login, toLogin              credentials

	delivery transfer.Delivery // with --to
}

func newImport() *cobra.Command {
	t := new(importer)
	cmd := withTask(&cobra.Command{
		Use: "import SOURCE", Short: "Load items from a dump or a backup, from memcachedb's files or from a running server", Args: argumentCount(0, 1),
		Long: `Load items into a data directory whose server is stopped, or with --to into a running
server, group or proxy. They replace any items with the same keys, so an import can
be run again.

SOURCE is recognised by its content:
  - the output of cairn dump or db_dump, gzipped or not; "-" is standard input
  - whatever cairn restore takes: a backup, a tar of one, or a stopped data directory
  - a memcachedb home directory or database file, which is never changed

To read the items from a running server instead, give --from and no SOURCE.

The flags for TLS and passwords apply to both --from and --to. If the two servers
differ, give the flags that begin with --to- for the second.`,
		Example: `  cairn import -H /var/lib/cairn users.dump.gz
  cairn import -H /data1/memcachedb /data1/memcachedb
  cairn import -H /var/lib/cairn --from 127.0.0.1:21201
  cairn import --to site1:11211,site2:11211,site3:11211 users.dump.gz
  cairn import --from shard1:11211 --to proxy:11211 --move`,
	}, func(task *task) (result string, err error) {
		t.task = task
		if err := t.checkFlags(); err != nil {
			return "", err
		}
		if !t.flags.Changed("log-dir") {
			t.config.Store.LogDir = "" // the server's own is not memcachedb's
		}
		if t.flags.Changed("to") {
			return t.runToServer()
		}
		err = t.keepOwner(func() error {
			result, err = t.run()
			return err
		})
		return result, err
	}, "log-dir", "db-file", "memory-limit", "user")
	flags := cmd.Flags()
	flags.StringVar(&t.from, "from", "", "read from the running memcachedb, memcached or Cairn at `HOST:PORT`")
	flags.StringVar(&t.to, "to", "", "load the running server or proxy at `HOST:PORT`; for a group, list its sites with commas")
	flags.BoolVar(&t.keepExisting, "keep-existing", false, "leave alone each key that already has an item")
	flags.BoolVar(&t.replace, "replace", false, "first remove all of the data directory's items")
	flags.BoolVar(&t.move, "move", false, "as --keep-existing, and remove from the --from server each item whose key --to keeps elsewhere")
	t.login.addFlags(flags)
	t.toLogin.addFlagsFor("to", flags)
	flags.Lookup("log-dir").Usage = "the `DIR` that holds memcachedb's logs, if it ran with -G"
	flags.Lookup("db-file").Usage = "the file `NAME` of memcachedb's database, if it ran with -f"
	flags.Lookup("memory-limit").Usage = "memory for caches during the import: `MB` is in MiB, or has a unit, such as 2g"
	return cmd
}

func (t *importer) checkFlags() error {
	switch remote := t.flags.Changed("to"); {
	case (t.from == "") == (len(t.args) == 0):
		return usagef("give either SOURCE or --from; see cairn import --help")
	case remote && t.flags.Changed("data-dir"):
		return usagef("give either -H or --to; a data directory to read from is the SOURCE")
	case remote && t.replace:
		return usagef("--replace is only for a data directory, not for --to")
	case t.move && (!remote || t.from == ""):
		return usagef("--move needs --from and --to")
	case !remote && givenFor("to", t.flags):
		return usagef("the flags that begin with --to- need --to")
	}
	return nil
}

func (t *importer) run() (string, error) {
	if t.from != "" {
		return t.importServer()
	}
	if t.args[0] == "-" {
		return t.importStream(t.stdin, "-")
	}
	if backup.IsArchive(t.args[0]) {
		return "", errors.New("the source is an archive: pipe what cairn dump writes of it to cairn import -")
	}
	path, err := filepath.Abs(t.args[0])
	if err != nil {
		return "", err
	}
	// A home may have become a data directory too, and its import may be run again.
	_, err = os.Stat(filepath.Join(path, "FORMAT"))
	switch isStore := err == nil; {
	case backup.IsBackup(path), isStore && !transfer.HasDatabase(path, t.config.DBFile):
		return t.importDirectory(path)
	case isStore && !t.isDestination(path):
		result, err := t.importHome(path)
		if err == nil {
			t.warn(fmt.Sprintf("%q holds both memcachedb's files and Cairn's, and these were memcachedb's items; for Cairn's, import what cairn dump writes", path))
		}
		return result, err
	}
	if info, err := os.Stat(path); err == nil && info.IsDir() || transfer.IsDatabase(path) {
		return t.importHome(path)
	}
	return t.importFile(path)
}

func (t *importer) importServer() (string, error) {
	ctx, hangUp := context.WithCancel(t.ctx)
	defer hangUp()
	options, err := t.login.options()
	if err != nil {
		return "", err
	}
	address := withPort(t.from)
	source, err := transfer.FromServer(ctx, address, options)
	if err != nil {
		return "", err
	}
	if strings.Contains(address, "/") {
		if address, err = filepath.Abs(address); err != nil {
			return "", err
		}
	}
	return t.load(transfer.Import{Source: source}, append(t.login.arguments(), "--from", address)...)
}

func (t *importer) importFile(path string) (_ string, err error) {
	f, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, f.Close()) }()
	// What can be read twice is checked first, so that damage changes nothing.
	if _, err := f.Seek(0, io.SeekStart); err == nil {
		in := bufio.NewReader(f)
		if transfer.IsTar(in) {
			return t.importStream(in, path)
		}
		if err := transfer.Rehearse(t.ctx, transfer.FromStream(in), t.progress.in("checking")); err != nil {
			return "", fmt.Errorf("%s: %w; nothing was imported", t.args[0], err)
		}
		if _, err := f.Seek(0, io.SeekStart); err != nil {
			return "", err
		}
	}
	return t.importStream(f, path)
}

func (t *importer) importStream(r io.Reader, name string) (result string, err error) {
	in := bufio.NewReader(r)
	if !transfer.IsTar(in) {
		return t.load(transfer.StreamImport(in), name)
	}
	err = t.withScratch(func(scratch string) error {
		if err := os.MkdirAll(scratch, 0o700); err != nil {
			return err
		}
		return withTar(t.task, in, scratch, func(image store.Image) error {
			result, err = t.importImage(image, name)
			return err
		})
	})
	return result, err
}

func (t *importer) isDestination(path string) bool {
	source, _ := os.Stat(path) // it has been listed
	target, err := os.Stat(t.config.DataDir)
	return err == nil && t.delivery.To == nil && os.SameFile(source, target)
}

func (t *importer) importDirectory(path string) (string, error) {
	if t.isDestination(path) {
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
	result, err := t.importImage(image, path)
	return result, errors.Join(err, lock.Close())
}

func (t *importer) importImage(image store.Image, name string) (result string, err error) {
	if _, err := store.Verify(t.ctx, image, t.progress.in("checking")); err != nil {
		return "", fmt.Errorf("%w; nothing was imported", err)
	}
	err = withItems(image, func(view store.View) error {
		result, err = t.load(transfer.ViewImport(view), name)
		return err
	})
	return result, err
}

// withScratch gives fn a path for a copy of the source. That is as large as the data, so it is on
// the disk meant for that, if there is one.
func (t *importer) withScratch(fn func(scratch string) error) error {
	if t.delivery.To != nil {
		scratch, err := os.MkdirTemp("", "cairn-import")
		if err != nil {
			return err
		}
		return errors.Join(fn(scratch), os.RemoveAll(scratch))
	}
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

func (t *importer) importHome(path string) (result string, err error) {
	home, err := transfer.FindHome(path, t.config.DBFile, t.config.Store.LogDir)
	if err != nil {
		return "", err
	}
	var baseline transfer.Baseline
	if t.delivery.To == nil {
		if baseline, err = home.Baseline(); err != nil {
			return "", err
		}
	}
	err = t.withScratch(func(scratch string) error {
		source, err := transfer.FromHome(t.ctx, home, scratch, t.progress.in("copying"))
		if err == nil {
			result, err = t.load(transfer.Import{Source: source, Baseline: baseline}, path)
		}
		return err
	})
	if len(home.Logs) == 0 {
		result += "; there were no log.* files to replay"
	}
	return result, err
}
