package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/transfer"
)

func newImport() *cobra.Command {
	var from string
	var login credentials
	cmd := withTask(&cobra.Command{
		Use: "import SOURCE", Short: "Load items from a dump, from memcachedb's files or from a running server", Args: argumentCount(0, 1),
		Long: `Load items into a data directory whose server is stopped. They replace any items
with the same keys, so an import can be run again.

SOURCE is recognised by its content:
  - the output of cairn dump or db_dump, gzipped or not; "-" is standard input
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
		return load(t, transfer.StreamImport(t.stdin), "-")
	}
	path, err := filepath.Abs(t.args[0])
	if err != nil {
		return "", err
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
		if err := transfer.Rehearse(t.ctx, transfer.FromStream(f), t.progress.in("checking")); err != nil {
			return "", fmt.Errorf("%s: %w; nothing was imported", t.args[0], err)
		}
		if _, err := f.Seek(0, io.SeekStart); err != nil {
			return "", err
		}
	}
	return load(t, transfer.StreamImport(f), path)
}

func importHome(t *task, path string) (_ string, err error) {
	home, err := transfer.FindHome(path, t.config.DBFile, t.config.Store.LogDir)
	if err != nil {
		return "", err
	}
	// The copy is as large as the data, so it goes on the disk meant for that.
	scratch := filepath.Join(t.config.DataDir, "import-copy")
	if err := os.RemoveAll(scratch); err != nil {
		return "", err
	}
	_, statErr := os.Stat(t.config.DataDir)
	defer func() {
		if err = errors.Join(err, os.RemoveAll(scratch)); statErr != nil {
			_ = os.Remove(t.config.DataDir) // it goes only if nothing was imported
		}
	}()
	source, err := transfer.FromHome(t.ctx, home, scratch, t.progress.in("copying"))
	if err != nil {
		return "", err
	}
	result, err := load(t, transfer.Import{Source: source}, path)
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
