package files

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/control"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/protocol/client"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

func newBackup() *cobra.Command {
	cmd := withTask(&cobra.Command{
		Use: "backup DEST", Short: "Back up a data directory, whether its server is running or stopped", Args: command.ArgumentCount(1, 1),
		Long: `Back up a data directory, whether its server is running or stopped. The backup
holds every write that was acknowledged before it began, and is verified.

DEST is a directory outside the data directory. It must be new, be empty, or hold an
earlier backup of the same store. Only the files that are new or damaged are then copied.
If DEST ends in .tar, .tar.gz or .tgz, and is not a directory, it becomes such a file.
If DEST is "-", the backup is written to standard output as a tar.

If DEST is s3://BUCKET/PREFIX or an archive, or --archive-recipient is given, a whole
copy is added to that archive, and such copies older than --archive-keep are removed.
To back up continuously, give the server --archive.`,
		Example: `  cairn backup -H /var/lib/cairn /backup/cairn
  cairn backup -H /var/lib/cairn /backup/cairn.tar.gz
  cairn backup -H /var/lib/cairn - | ssh vault 'cat > cairn.tar'`,
	}, runBackup, append(config.S3Settings(), "data-dir", "archive-recipient", "archive-keep")...)
	cmd.Flags().Bool("force", false, "replace DEST even if it is the backup of another store, or add to an archive that may have later writes")
	return cmd
}

func runBackup(t *task) (string, error) {
	dest := t.args[0]
	target := backup.Target{Path: dest, Force: t.isOn("force")}
	t.streams = dest == "-"
	if dest == "" || t.streams && command.IsTerminal(t.cmd.OutOrStdout()) {
		return "", command.Usagef("give a directory, or send the tar to a file or a pipe")
	}
	toArchive := backup.IsArchive(dest) || strings.Contains(dest, "://") || t.flags.Changed("archive-recipient")
	if toArchive && (t.streams || !backup.IsS3(dest) && target.IsTar()) {
		return "", command.Usagef("--archive-recipient does not encrypt a tar: give a directory, or pipe the tar through age")
	}
	if err := transfer.CheckFinished(t.config.DataDir); err != nil {
		return "", err
	}
	snapshot, err := control.Take(t.ctx, t.config.DataDir)
	if err != nil {
		return "", err
	}
	t.atEnd(snapshot.Close)
	progress := func(phase string, bytes int64) {
		t.progress.add(phase, bytes)
		snapshot.Throttle()
	}
	var r backup.Result
	switch {
	case toArchive:
		archive := backup.ArchiveTarget{Keep: t.config.Archive.Keep, Live: snapshot.Live(), Force: target.Force}
		if archive.Archive, err = t.config.Archive.At(dest); err != nil {
			return "", err
		}
		r, err = archive.Write(t.ctx, snapshot.Image, progress)
	case t.streams:
		r, err = backup.ToTar(t.ctx, snapshot.Image, t.cmd.OutOrStdout(), progress)
	default:
		r, err = target.Write(t.ctx, snapshot.Image, progress)
	}
	switch {
	case errors.Is(err, backup.ErrOtherStore):
		return "", fmt.Errorf("%w; make sure that -H names the right directory, or replace it with --force", err)
	case errors.Is(err, backup.ErrStale):
		return "", fmt.Errorf("%w; make sure that -H names the right directory, or add it with --force", err)
	case err != nil:
		return "", err
	}
	if !toArchive && t.config.Archive.Encrypts() {
		t.warn("this backup is not encrypted, although archive-recipient is set: for an encrypted one, give --archive-recipient on the command line")
	}
	if 2*r.Items < r.Replaced {
		t.warn("this backup has %s, under half of the %d in the one that it replaced", command.Plural(r.Items, "item"), r.Replaced)
	}
	snapshot.NoteBackup(t.ctx)
	if group, err := control.Command(t.ctx, t.config.DataDir, control.Status, ""); err == nil && group.Leader == "" {
		t.warn("this site has no leader, so the backup may lack the group's latest writes")
	}
	return fmt.Sprintf("backed up %s; copied %s of %s", describeItems(r.Items, r.Bytes), formatBytes(r.Copied), formatBytes(r.Size)), nil
}

func newRestore() *cobra.Command {
	return withMomentFlags(withTask(&cobra.Command{
		Use: "restore SOURCE", Short: "Make a data directory from a backup, or from any moment of an archive", Args: command.ArgumentCount(1, 1),
		Long: `Make a data directory from a backup. The directory must be new or empty. The backup
is verified first, and a failed restore leaves nothing behind.

SOURCE is an archive (a directory, or s3://BUCKET/PREFIX), a backup directory, a
copy of a stopped data directory, a tar file (gzipped or not), or "-" for a tar on
standard input. An archive gives its latest state, or with --at an earlier one.`,
		Example: `  cairn restore -H /var/lib/cairn /backup/cairn
  cairn restore -H /var/lib/cairn --at "10m ago" s3://backups/cairn`,
	}, runRestore, "data-dir", "user"))
}

func runRestore(t *task) (string, error) {
	source, dir := t.args[0], t.config.DataDir
	archive, err := t.archiveIfAny(source)
	if err != nil {
		return "", err
	}
	if err := t.keepOwner(); err != nil {
		return "", err
	}
	if archive != nil {
		contents, reached, err := archive.Restore(t.ctx, dir, t.progress.add)
		return "restored " + describeItems(contents.Items, contents.Bytes) + describeMoment(reached), err
	}
	tar, err := t.openTar(source)
	if err != nil {
		return "", err
	}
	var contents store.Contents
	if tar != nil {
		contents, err = backup.RestoreTar(t.ctx, tar, dir, t.progress.add)
	} else {
		contents, err = backup.Restore(t.ctx, source, dir, t.progress.add)
	}
	return "restored " + describeItems(contents.Items, contents.Bytes), err
}

func newDump() *cobra.Command {
	cmd := withTask(&cobra.Command{
		Use: "dump [SOURCE]", Short: "Write the items to standard output, in a portable form", Args: command.ArgumentCount(0, 1),
		Long: `Write the items of a data directory, a backup or an archive to standard output, in
key order, as text that cairn import reads. The server may be running.

SOURCE is whatever cairn restore takes, and by default the directory of -H. A tar
or an archive is restored in $TMPDIR meanwhile.`,
		Example: `  cairn dump -H /var/lib/cairn --prefix user: | gzip > users.dump.gz
  cairn dump --at "10m ago" --prefix user: /backup/cairn | cairn import --to 127.0.0.1:11211 -`,
	}, runDump, "data-dir")
	cmd.Flags().String("prefix", "", "dump only the keys that begin with `P`")
	return withMomentFlags(cmd)
}

func runDump(t *task) (string, error) {
	t.streams = true
	source := t.config.DataDir
	if len(t.args) > 0 {
		if t.flags.Changed("data-dir") {
			return "", command.Usagef("give either SOURCE or -H")
		}
		source = t.args[0]
	}
	archive, err := t.archiveIfAny(source)
	if err != nil {
		return "", err
	}
	if archive != nil {
		image, reached, lock, err := archive.Open(t.ctx, os.TempDir(), []byte(t.flag("prefix")), t.progress.add)
		if err != nil {
			return "", err
		}
		t.atEnd(lock.Close)
		result, err := t.dump(image)
		return result + describeMoment(reached), err
	}
	var tar io.Reader
	if len(t.args) > 0 {
		if tar, err = t.openTar(source); err != nil {
			return "", err
		}
	}
	if tar != nil || backup.IsBackup(source) {
		image, err := t.openStopped(source, tar, os.TempDir())
		if err != nil {
			return "", err
		}
		return t.dump(image)
	}
	snapshot, err := control.Take(t.ctx, source)
	if err != nil {
		return "", err
	}
	t.atEnd(snapshot.Close)
	return t.dump(snapshot.Image)
}

func (t *task) dump(image store.Image) (string, error) {
	view, err := t.itemsOf(image)
	if err != nil {
		return "", err
	}
	report := t.progress.in("dumping")
	if command.IsTerminal(t.cmd.OutOrStdout()) {
		report = func(int64) {} // the dump is its own progress
	}
	r := client.Prefix(t.flag("prefix"))
	totals, err := transfer.WriteDump(t.ctx, t.cmd.OutOrStdout(), view, store.Span{From: []byte(r.Start), To: []byte(r.End)}, report)
	return "dumped " + describeItems(totals.Items, totals.Bytes), err
}
