package files

import (
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/cli/command"
	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

// withArchiveFlags adds the flags of a command that reads an archive.
func withArchiveFlags(cmd *cobra.Command) *cobra.Command {
	config.AddSettings(cmd.Flags(), config.S3Settings()...)
	cmd.Flags().String("identity", "", "read an encrypted archive with the age secret key in `FILE`")
	return cmd
}

// withMomentFlags also adds the flags that choose a moment in the archive.
func withMomentFlags(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("at", "", "take an archive's store as it was at `TIME`: RFC 3339, a local \"2026-12-21 14:05\", or \"10m ago\"")
	cmd.Flags().String("timeline", "", "take it from the timeline `NAME`, as cairn history shows it")
	return withArchiveFlags(cmd)
}

// archiveIfAny returns the chosen moment of an archive, or nil for any other source.
func (t *task) archiveIfAny(source string) (_ *backup.Source, err error) {
	if !backup.IsArchive(source) {
		if t.flags.Changed("at") || t.flags.Changed("timeline") {
			return nil, command.Usagef("--at and --timeline need an archive, which the server's --archive makes, and %q is none", source)
		}
		return nil, nil
	}
	s := &backup.Source{At: backup.Moment{Timeline: t.flag("timeline")}, Warn: func(err error) { t.warn("%v", err) }, Begin: t.progress.begin}
	if t.flags.Changed("at") {
		if s.At.Time, err = config.ParseMoment(t.flag("at"), time.Now()); err != nil {
			return nil, command.Usagef("--at: %q %v", t.flag("at"), err)
		}
	}
	s.Archive, err = t.archiveAt(source)
	return s, err
}

func (t *task) archiveAt(address string) (store.Archive, error) {
	archive, err := t.config.Archive.At(address)
	identity := t.flag("identity")
	if err != nil || identity == "" {
		return archive, err
	}
	if strings.HasPrefix(strings.ToUpper(identity), "AGE-SECRET-KEY-") {
		return archive, command.Usagef("--identity takes the name of a file that holds the key, and not the key")
	}
	keys, err := config.ReadCommented(identity)
	if err != nil {
		return archive, fmt.Errorf("--identity %q: %w", identity, err)
	}
	archive.Identities = string(keys)
	return archive, nil
}

func checkArchive(t *task) (string, error) {
	archive, err := t.archiveAt(t.args[0])
	if err != nil {
		return "", err
	}
	timelines, err := backup.CheckArchive(t.ctx, archive, t.progress.add)
	size := int64(0)
	for _, line := range timelines {
		size += line.Size
		err = errors.Join(err, errors.Join(line.Faults...))
	}
	return fmt.Sprintf("ok: %s, %s", command.Plural(uint64(len(timelines)), "timeline"), formatBytes(size)), err
}

func newHistory() *cobra.Command {
	return withArchiveFlags(withTask(&cobra.Command{
		Use: "history SOURCE", Short: "Show the times that an archive has, and its range changes and flushes", Args: command.ArgumentCount(1, 1),
		Long: `Show the times that an archive can restore, and each range change and flush_all
in it, with its time, item count and bounds. To undo one, give restore or dump
an --at that is earlier than its time.

SOURCE is the directory or the s3:// address that the server is given as --archive.`,
		Example: "  cairn history /backup/cairn",
	}, func(t *task) (string, error) {
		archive, err := t.archiveAt(t.args[0])
		if err != nil {
			return "", err
		}
		timelines, err := backup.History(t.ctx, archive, t.progress.add)
		return describeHistory(timelines), err
	}))
}

func describeHistory(timelines []backup.Timeline) string {
	var lines []string
	var end time.Time
	for i, line := range timelines {
		if i > 0 && line.Start.After(end) {
			lines = append(lines, fmt.Sprintf("gap from %s to %s", formatMoment(end), formatMoment(line.Start)))
		}
		if line.End.After(end) {
			end = line.End
		}
		lines = append(lines, fmt.Sprintf("timeline %s from %s to %s, %s, %s",
			line.Name, formatMoment(line.Start), formatMoment(line.End), command.Plural(uint64(line.Bases), "base"), formatBytes(line.Size)))
		for _, e := range line.Events {
			lines = append(lines, fmt.Sprintf("  %s  %s  %s", formatMoment(e.Time), command.Plural(e.Items, "item"), printable.Line(e.Text)))
		}
		for _, fault := range line.Faults {
			lines = append(lines, "  fault: "+printable.Line(fault.Error()))
		}
	}
	return strings.Join(lines, "\n")
}

func describeMoment(m backup.Moment) string {
	return fmt.Sprintf(", as of %s in timeline %s", formatMoment(m.Time), m.Timeline)
}

func formatMoment(t time.Time) string { return t.Format(backup.TimeLayout) }
