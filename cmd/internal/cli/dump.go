package cli

import (
	"errors"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/control"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

func newDump() *cobra.Command {
	var prefix string
	var f archiveFlags
	cmd := withTask(&cobra.Command{
		Use: "dump [SOURCE]", Short: "Write the items to standard output, in a portable form", Args: argumentCount(0, 1),
		Long: `Write the items of a data directory, a backup or an archive to standard output, in
key order, as text that cairn import reads. The server may be running.

SOURCE is whatever cairn restore takes, and by default the directory of -H. A tar
or an archive is restored in $TMPDIR meanwhile.`,
		Example: `  cairn dump -H /var/lib/cairn --prefix user: | gzip > users.dump.gz
  cairn dump --at "10m ago" --prefix user: /backup/cairn | cairn import --to 127.0.0.1:11211 -`,
	}, func(t *task) (string, error) { return runDump(t, &f, prefix) })
	cmd.Flags().StringVar(&prefix, "prefix", "", "dump only the keys that begin with `P`")
	return f.addMoment(cmd)
}

func runDump(t *task, f *archiveFlags, prefix string) (result string, err error) {
	source := t.config.DataDir
	if t.streams = true; len(t.args) > 0 {
		if source = t.args[0]; t.flags.Changed("data-dir") {
			return "", usagef("give either SOURCE or -H")
		}
	}
	if archived, err := isArchive(t, source); err != nil {
		return "", err
	} else if archived {
		return f.dump(t, source, prefix)
	}
	write := func(image store.Image) (err error) {
		result, err = dump(t, image, prefix)
		return err
	}
	fromDir := func() error { return withImage(t, source, write) }
	if len(t.args) == 0 {
		err = fromDir()
	} else {
		err = withSource(t, source, fromDir, func(in io.Reader) error { return withTar(t, in, os.TempDir(), write) })
	}
	return result, err
}

func withImage(t *task, dir string, fn func(store.Image) error) error {
	if backup.IsBackup(dir) {
		image, lock, err := backup.Open(t.ctx, dir, t.progress.add)
		if err != nil {
			return err
		}
		return errors.Join(fn(image), lock.Close())
	}
	snapshot, err := control.Take(t.ctx, dir)
	if err != nil {
		return err
	}
	return errors.Join(fn(snapshot.Image), snapshot.Close())
}

func dump(t *task, image store.Image, prefix string) (string, error) {
	report := t.progress.in("dumping")
	if isTerminal(t.stdout) {
		report = func(int64) {} // the dump is its own progress
	}
	r := client.Prefix(prefix)
	var totals transfer.Totals
	err := withItems(image, func(view store.View) (err error) {
		totals, err = transfer.WriteDump(t.ctx, t.stdout, view, store.Span{From: []byte(r.Start), To: []byte(r.End)}, report)
		return err
	})
	return "dumped " + describeItems(totals.Items, totals.Bytes), err
}
