package cli

import (
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/transfer"
)

func newImport() *cobra.Command {
	return withTask(&cobra.Command{
		Use: "import SOURCE", Short: "Load items into a data directory whose server is stopped", Args: argumentCount(1, 1),
		Long: `Load items into a data directory whose server is stopped. They replace any items
with the same keys, so an import can be run again.

SOURCE is the output of cairn dump, gzipped or not, or "-" for standard input.`,
		Example: "  cairn import -H /var/lib/cairn users.dump.gz",
	}, runImport)
}

func runImport(t *task) (_ string, err error) {
	if t.args[0] == "-" {
		return load(t, transfer.FromStream(t.stdin))
	}
	f, err := os.Open(t.args[0])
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
	return load(t, transfer.FromStream(f))
}

func load(t *task, source transfer.Source) (string, error) {
	var totals transfer.Totals
	var expired uint64
	err := keepOwner(t.config.DataDir, func() (err error) {
		totals, expired, err = transfer.Load(t.ctx, t.config.DataDir, t.config.Store, source, t.progress.in("importing"))
		return err
	})
	if err != nil && totals.Items > 0 {
		err = fmt.Errorf("%w; the %s before it stay imported", err, plural(totals.Items, "item"))
	}
	result := "imported " + describeItems(totals.Items, totals.Bytes)
	if expired > 0 {
		result += fmt.Sprintf("; %d more had expired", expired)
	}
	return result, err
}
