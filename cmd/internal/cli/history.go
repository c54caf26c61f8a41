package cli

import (
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/store/backup"
)

func newHistory() *cobra.Command {
	var f archiveFlags
	return f.add(withTask(&cobra.Command{
		Use: "history SOURCE", Short: "Show the times that an archive has, and its range changes and flushes", Args: argumentCount(1, 1),
		Long: `Show the times that an archive can restore, and each range change and flush_all
in it, with its time, item count and bounds. To undo one, give restore or dump
an --at that is earlier than its time.

SOURCE is the directory or the s3:// address that the server is given as --archive.`,
		Example: "  cairn history /backup/cairn",
	}, func(t *task) (string, error) {
		s, err := f.source(t, t.args[0])
		if err != nil {
			return "", err
		}
		timelines, err := backup.History(t.ctx, s.Archive, t.progress.add)
		return describeHistory(timelines), f.explain(err)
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
			line.Name, formatMoment(line.Start), formatMoment(line.End), plural(uint64(line.Bases), "base"), formatBytes(line.Size)))
		for _, e := range line.Events {
			lines = append(lines, fmt.Sprintf("  %s  %s  %s", formatMoment(e.Time), plural(e.Items, "item"), printable.Line(e.Text)))
		}
		for _, fault := range line.Faults {
			lines = append(lines, "  fault: "+printable.Line(fault.Error()))
		}
	}
	return strings.Join(lines, "\n")
}
