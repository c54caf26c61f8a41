package cli

import (
	"errors"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/control"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

func newDump() *cobra.Command {
	var prefix string
	cmd := withTask(&cobra.Command{
		Use: "dump", Short: "Write the items to standard output, in a portable form", Args: argumentCount(0, 0),
		Long: `Write the items of a data directory or a backup to standard output, in key order,
as text that cairn import reads. The server may be running.`,
		Example: "  cairn dump -H /var/lib/cairn --prefix user: | gzip > users.dump.gz",
	}, func(t *task) (string, error) {
		t.streams = true
		return withImage(t, func(image store.Image) (string, error) { return dump(t, image, prefix) })
	})
	cmd.Flags().StringVar(&prefix, "prefix", "", "dump only the keys that begin with `P`")
	return cmd
}

func withImage(t *task, fn func(store.Image) (string, error)) (string, error) {
	if backup.IsBackup(t.config.DataDir) {
		image, lock, err := backup.Open(t.ctx, t.config.DataDir, t.progress.add)
		if err != nil {
			return "", err
		}
		result, err := fn(image)
		return result, errors.Join(err, lock.Close())
	}
	snapshot, err := control.Take(t.ctx, t.config.DataDir)
	if err != nil {
		return "", err
	}
	result, err := fn(snapshot.Image)
	return result, errors.Join(err, snapshot.Close())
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
