package cli

import (
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/control"
	"github.com/cairn-kv/cairn/cmd/internal/transfer"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

func newBackup() *cobra.Command {
	var force bool
	cmd := withTask(&cobra.Command{
		Use: "backup DEST", Short: "Back up a data directory, whether its server is running or stopped", Args: argumentCount(1, 1),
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
	}, func(t *task) (string, error) { return runBackup(t, force) }, append(config.S3Settings(), "archive-recipient", "archive-keep")...)
	cmd.Flags().BoolVar(&force, "force", false, "replace DEST even if it is the backup of another store, or add to an archive that may have later writes")
	return cmd
}

func runBackup(t *task, force bool) (_ string, err error) {
	dest := t.args[0]
	target := backup.Target{Path: dest, Force: force}
	if t.streams = dest == "-"; t.streams && isTerminal(t.stdout) || dest == "" {
		return "", usagef("give a directory, or send the tar to a file or a pipe")
	}
	toArchive := backup.IsArchive(dest) || strings.Contains(dest, "://") || t.flags.Changed("archive-recipient")
	if toArchive && (t.streams || !backup.IsS3(dest) && target.IsTar()) {
		return "", usagef("--archive-recipient does not encrypt a tar: give a directory, or pipe the tar through age")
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
	switch {
	case toArchive:
		var to store.Archive
		if to, err = t.config.Archive.At(dest); err == nil {
			archive := backup.ArchiveTarget{Archive: to, Keep: t.config.Archive.Keep, Live: snapshot.Live(), Force: force}
			r, err = archive.Write(t.ctx, snapshot.Image, progress)
		}
	case t.streams:
		r, err = backup.ToTar(t.ctx, snapshot.Image, t.stdout, progress)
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
		t.warn(fmt.Sprintf("this backup has %s, under half of the %d in the one that it replaced", plural(r.Items, "item"), r.Replaced))
	}
	snapshot.NoteBackup(t.ctx)
	if group, err := control.Command(t.ctx, t.config.DataDir, control.Status, ""); err == nil && group.Leader == "" {
		t.warn("this site has no leader, so the backup may lack the group's latest writes")
	}
	return fmt.Sprintf("backed up %s; copied %s of %s", describeItems(r.Items, r.Bytes), formatBytes(r.Copied), formatBytes(r.Size)), nil
}

func newRestore() *cobra.Command {
	var f archiveFlags
	return f.addMoment(withTask(&cobra.Command{
		Use: "restore SOURCE", Short: "Make a data directory from a backup, or from any moment of an archive", Args: argumentCount(1, 1),
		Long: `Make a data directory from a backup. The directory must be new or empty. The backup
is verified first, and a failed restore leaves nothing behind.

SOURCE is an archive (a directory, or s3://BUCKET/PREFIX), a backup directory, a
copy of a stopped data directory, a tar file (gzipped or not), or "-" for a tar on
standard input. An archive gives its latest state, or with --at an earlier one.`,
		Example: `  cairn restore -H /var/lib/cairn /backup/cairn
  cairn restore -H /var/lib/cairn --at "10m ago" s3://backups/cairn`,
	}, func(t *task) (string, error) { return runRestore(t, &f) }, "user"))
}

func runRestore(t *task, f *archiveFlags) (string, error) {
	source, dir := t.args[0], t.config.DataDir
	if archived, err := isArchive(t, source); err != nil {
		return "", err
	} else if archived {
		return f.restore(t)
	}
	var contents store.Contents
	err := t.keepOwner(func() error {
		return withSource(t, source, func() (err error) {
			contents, err = backup.Restore(t.ctx, source, dir, t.progress.add)
			return err
		}, func(in io.Reader) (err error) {
			contents, err = backup.RestoreTar(t.ctx, in, dir, t.progress.add)
			return err
		})
	})
	return "restored " + describeItems(contents.Items, contents.Bytes), err
}

func newCheck() *cobra.Command {
	var f archiveFlags
	return f.add(withTask(&cobra.Command{
		Use: "check SOURCE", Short: "Check a backup, an archive, or a stopped server's data directory, for damage", Args: argumentCount(1, 1),
		Long: `Read all of a backup, an archive, or a stopped server's data directory, and name each
damaged file. Nothing is changed.

SOURCE is whatever cairn restore takes. A tar is unpacked in $TMPDIR meanwhile.`,
	}, func(t *task) (string, error) { return runCheck(t, &f) }))
}

func runCheck(t *task, f *archiveFlags) (string, error) {
	source := t.args[0]
	if backup.IsArchive(source) {
		return f.check(t)
	}
	var contents store.Contents
	err := withSource(t, source, func() (err error) {
		if err = transfer.CheckFinished(source); err == nil {
			contents, err = backup.Check(t.ctx, source, t.progress.add)
		}
		return err
	}, func(in io.Reader) error {
		return withTar(t, in, os.TempDir(), func(image store.Image) (err error) {
			contents, err = store.Verify(t.ctx, image, t.progress.in("verifying"))
			return err
		})
	})
	if errors.Is(err, store.ErrLocked) {
		err = fmt.Errorf("%w: stop it first, or take a backup, which is checked too", err)
	}
	return "ok: " + describeItems(contents.Items, contents.Bytes), err
}
