package cli

import (
	"errors"
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/control"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

func newBackup() *cobra.Command {
	return withTask(&cobra.Command{
		Use: "backup DEST", Short: "Back up a data directory, whether its server is running or stopped", Args: argumentCount(1, 1),
		Long: `Back up a data directory, whether its server is running or stopped. The backup
holds every write that was acknowledged before it began, and is verified.

DEST is a directory. It must be new, be empty, or hold an earlier backup. If it
holds an earlier backup, only the files that are new or damaged are copied.
If DEST is "-", the backup is written to standard output as a tar.`,
		Example: `  cairn backup -H /var/lib/cairn /backup/cairn
  cairn backup -H /var/lib/cairn - > cairn.tar`,
	}, runBackup)
}

func runBackup(t *task) (_ string, err error) {
	dest := t.args[0]
	if t.streams = dest == "-"; t.streams && isTerminal(t.stdout) || dest == "" {
		return "", usagef("give a directory, or send the tar to a file or a pipe")
	}
	if err := transfer.CheckFinished(t.config.DataDir); err != nil {
		return "", err
	}
	snapshot, err := control.Take(t.ctx, t.config.DataDir)
	if err != nil {
		return "", err
	}
	defer func() { err = errors.Join(err, snapshot.Close()) }()
	progress := func(phase string, bytes int64) {
		t.progress.add(phase, bytes)
		snapshot.Throttle()
	}
	var r backup.Result
	if t.streams {
		r, err = backup.ToTar(t.ctx, snapshot.Image, t.stdout, progress)
	} else {
		r, err = backup.ToDir(t.ctx, snapshot.Image, dest, progress)
	}
	if err != nil {
		return "", err
	}
	snapshot.NoteBackup(t.ctx)
	if group, err := control.Command(t.ctx, t.config.DataDir, control.Status, ""); err == nil && group.Leader == "" {
		t.progress.clear()
		_, _ = fmt.Fprintln(t.stderr, "cairn: warning: this site has no leader, so the backup may lack the group's latest writes")
	}
	return fmt.Sprintf("backed up %s; copied %s of %s", describeItems(r.Items, r.Bytes), formatBytes(r.Copied), formatBytes(r.Size)), nil
}

func newRestore() *cobra.Command {
	return withTask(&cobra.Command{
		Use: "restore SOURCE", Short: "Make a data directory from a backup", Args: argumentCount(1, 1),
		Long: `Make a data directory from a backup. The directory must be new or empty. The backup
is verified first, and a failed restore leaves nothing behind.

SOURCE is a backup directory, a copy of a stopped data directory, a tar file
(gzipped or not), or "-" for a tar on standard input.`,
		Example: "  cairn restore -H /var/lib/cairn /backup/cairn",
	}, runRestore, "user")
}

func runRestore(t *task) (string, error) {
	source, dir := t.args[0], t.config.DataDir
	var contents store.Contents
	err := t.keepOwner(func() (err error) {
		in := t.stdin
		if source != "-" {
			f, err := os.Open(source)
			if err != nil {
				return err
			}
			defer func() { _ = f.Close() }() // it was only read
			if info, err := f.Stat(); err == nil && info.IsDir() {
				contents, err = backup.Restore(t.ctx, source, dir, t.progress.add)
				return err
			}
			in = f
		}
		contents, err = backup.RestoreTar(t.ctx, in, dir, t.progress.add)
		return err
	})
	return "restored " + describeItems(contents.Items, contents.Bytes), err
}

func newCheck() *cobra.Command {
	return withTask(&cobra.Command{
		Use: "check DIR", Short: "Check a backup, or a stopped server's data directory, for damage", Args: argumentCount(1, 1),
	}, func(t *task) (string, error) {
		if info, err := os.Stat(t.args[0]); err == nil && !info.IsDir() {
			return "", fmt.Errorf("%q is not a directory: to check a tar, unpack it or restore it", t.args[0])
		}
		if err := transfer.CheckFinished(t.args[0]); err != nil {
			return "", err
		}
		contents, err := backup.Check(t.ctx, t.args[0], t.progress.add)
		if errors.Is(err, store.ErrLocked) {
			err = fmt.Errorf("%w: stop it first, or take a backup, which is checked too", err)
		}
		return "ok: " + describeItems(contents.Items, contents.Bytes), err
	})
}
