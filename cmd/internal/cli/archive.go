package cli

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/store"
	"github.com/cairn-kv/cairn/store/backup"
)

// archiveFlags are those of a command that reads an archive.
type archiveFlags struct{ identity, at, timeline string }

func (f *archiveFlags) add(cmd *cobra.Command) *cobra.Command {
	config.AddSettings(cmd.Flags(), config.S3Settings()...)
	cmd.Flags().StringVar(&f.identity, "identity", "", "read an encrypted archive with the age secret key in `FILE`")
	return cmd
}

func (f *archiveFlags) addMoment(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().StringVar(&f.at, "at", "", "take an archive's store as it was at `TIME`: RFC 3339, a local \"2026-12-21 14:05\", or \"10m ago\"")
	cmd.Flags().StringVar(&f.timeline, "timeline", "", "take it from the timeline `NAME`, as cairn history shows it")
	return f.add(cmd)
}

// isArchive refuses the flags for a moment if the source has only one.
func isArchive(t *task, source string) (bool, error) {
	if backup.IsArchive(source) {
		return true, nil
	}
	if t.flags.Changed("at") || t.flags.Changed("timeline") {
		return false, usagef("--at and --timeline need an archive, which the server's --archive makes, and %q is none", source)
	}
	return false, nil
}

func (f *archiveFlags) source(t *task, address string) (s backup.Source, err error) {
	s = backup.Source{At: backup.Moment{Timeline: f.timeline}, Warn: func(err error) { t.warn(err.Error()) }, Begin: t.progress.begin}
	if t.flags.Changed("at") {
		if s.At.Time, err = config.ParseMoment(f.at, time.Now()); err != nil {
			return s, usagef("--at: %q %v", f.at, err)
		}
	}
	if s.Archive, err = t.config.Archive.At(address); err != nil || f.identity == "" {
		return s, err
	}
	if strings.HasPrefix(strings.ToUpper(f.identity), "AGE-SECRET-KEY-") {
		return s, usagef("--identity takes the name of a file that holds the key, and not the key")
	}
	keys, err := config.ReadCommented(f.identity)
	if err != nil {
		return s, fmt.Errorf("--identity %q: %w", f.identity, err)
	}
	s.Archive.Identities = string(keys)
	return s, nil
}

func (f *archiveFlags) explain(err error) error {
	if errors.Is(err, backup.ErrNoIdentity) && f.identity == "" {
		return fmt.Errorf("%w: give its key with --identity", err)
	}
	return err
}

func (f *archiveFlags) restore(t *task) (string, error) {
	s, err := f.source(t, t.args[0])
	if err != nil {
		return "", err
	}
	var contents store.Contents
	var reached backup.Moment
	err = t.keepOwner(func() (err error) {
		contents, reached, err = s.Restore(t.ctx, t.config.DataDir, t.progress.add)
		return err
	})
	return "restored " + describeItems(contents.Items, contents.Bytes) + describeMoment(reached), f.explain(err)
}

func (f *archiveFlags) dump(t *task, address, prefix string) (string, error) {
	s, err := f.source(t, address)
	if err != nil {
		return "", err
	}
	image, reached, lock, err := s.Open(t.ctx, os.TempDir(), []byte(prefix), t.progress.add)
	if err != nil {
		return "", f.explain(err)
	}
	result, err := dump(t, image, prefix)
	return result + describeMoment(reached), errors.Join(err, lock.Close())
}

func (f *archiveFlags) check(t *task) (string, error) {
	s, err := f.source(t, t.args[0])
	if err != nil {
		return "", err
	}
	timelines, err := backup.CheckArchive(t.ctx, s.Archive, t.progress.add)
	size := int64(0)
	for _, line := range timelines {
		size, err = size+line.Size, errors.Join(err, errors.Join(line.Faults...))
	}
	return fmt.Sprintf("ok: %s, %s", plural(uint64(len(timelines)), "timeline"), formatBytes(size)), f.explain(err)
}

func describeMoment(m backup.Moment) string {
	return fmt.Sprintf(", as of %s in timeline %s", formatMoment(m.Time), m.Timeline)
}

func formatMoment(t time.Time) string { return t.Format(backup.TimeLayout) }
