package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/store"
)

func newRepair() *cobra.Command {
	var options store.RepairOptions
	cmd := withTask(&cobra.Command{
		Use: "repair", Short: "Make a damaged data directory sound again", Args: argumentCount(0, 0),
		Long: `Make a damaged data directory sound again. Its server must be stopped.

It keeps every item that it can vouch for, and prints the keys or the span of time
that it has lost. The damaged files and that report are set aside under damaged/
in the directory. A sound directory is left as it is.

It needs free space for a second copy of the index. It is safe to interrupt: run it
again. With --dry-run it only reports, and builds that copy in $TMPDIR.

If you have a recent backup, cairn restore may lose less. A site of a replicated
group loses nothing if you move its directory aside and let it join again.`,
		Annotations: map[string]string{ifInterrupted: ": the repair is not finished, so run it again"},
		Example: `  cairn repair -H /var/lib/cairn --dry-run
  cairn repair -H /var/lib/cairn`,
	}, func(t *task) (string, error) { return runRepair(t, options) }, "user")
	cmd.Flags().BoolVar(&options.DryRun, "dry-run", false, "report what would be lost, and change nothing")
	cmd.Flags().BoolVar(&options.LeaveGroup, "leave-group", false, "make a single server of a site of a replicated group")
	return cmd
}

func runRepair(t *task, options store.RepairOptions) (string, error) {
	options.Report = printable.NewWriter(clearing{t.progress, t.stdout})
	options.Progress = t.progress.add
	var r store.RepairResult
	repair := func() (err error) {
		r, err = store.Repair(t.ctx, t.config.DataDir, options)
		return err
	}
	var err error
	if options.DryRun {
		err = repair()
	} else {
		err = t.keepOwner(repair)
	}
	switch items := describeItems(r.Items, r.Bytes); {
	case !r.Damaged:
		return "no damage found: " + items, err
	case options.DryRun:
		return "a repair would keep " + items + "; nothing has been changed", err
	default:
		return fmt.Sprintf("repaired: kept %s; the damaged files and this report are in %s", items, r.SetAside), err
	}
}
