package files

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

func newCheck() *cobra.Command {
	return withArchiveFlags(withTask(&cobra.Command{
		Use: "check SOURCE", Short: "Check a backup, an archive, or a stopped server's data directory, for damage", Args: command.ArgumentCount(1, 1),
		Long: `Read all of a backup, an archive, or a stopped server's data directory, and name each
damaged file. Nothing is changed.

SOURCE is whatever cairn restore takes. A tar is unpacked in $TMPDIR meanwhile.`,
	}, runCheck))
}

func runCheck(t *task) (string, error) {
	source := t.args[0]
	if backup.IsArchive(source) {
		return checkArchive(t)
	}
	tar, err := t.openTar(source)
	if err != nil {
		return "", err
	}
	image, err := t.openStopped(source, tar, os.TempDir())
	if errors.Is(err, store.ErrLocked) {
		return "", fmt.Errorf("%w: stop it first, or take a backup, which is checked too", err)
	} else if err != nil {
		return "", err
	}
	contents, err := store.Verify(t.ctx, image, t.progress.in("verifying"))
	return "ok: " + describeItems(contents.Items, contents.Bytes), err
}

func newRepair() *cobra.Command {
	cmd := withTask(&cobra.Command{
		Use: "repair", Short: "Make a damaged data directory sound again", Args: command.ArgumentCount(0, 0),
		Long: `Make a damaged data directory sound again. Its server must be stopped.

It keeps every item that it can vouch for, and prints the keys or the span of time
that it has lost. The damaged files and that report are set aside under damaged/
in the directory. A sound directory is left as it is.

It needs free space for a second copy of the index. It is safe to interrupt: run it
again. With --dry-run it only reports, and builds that copy in $TMPDIR.

If you have a recent backup, cairn restore may lose less. A site of a replicated
group loses nothing if you move its directory aside and let it join again.`,
		Annotations: map[string]string{command.IfInterrupted: ": the repair is not finished, so run it again"},
		Example: `  cairn repair -H /var/lib/cairn --dry-run
  cairn repair -H /var/lib/cairn`,
	}, runRepair, "data-dir", "user")
	cmd.Flags().Bool("dry-run", false, "report what would be lost, and change nothing")
	cmd.Flags().Bool("leave-group", false, "make a single server of a site of a replicated group")
	return cmd
}

func runRepair(t *task) (string, error) {
	options := store.RepairOptions{DryRun: t.isOn("dry-run"), LeaveGroup: t.isOn("leave-group"), Report: printable.NewWriter(t), Progress: t.progress.add}
	if !options.DryRun {
		if err := t.keepOwner(); err != nil {
			return "", err
		}
	}
	r, err := store.Repair(t.ctx, t.config.DataDir, options)
	items := describeItems(r.Items, r.Bytes)
	switch {
	case !r.Damaged:
		return "no damage found: " + items, err
	case options.DryRun:
		return "a repair would keep " + items + "; nothing has been changed", err
	default:
		return fmt.Sprintf("repaired: kept %s; the damaged files and this report are in %s", items, r.SetAside), err
	}
}
