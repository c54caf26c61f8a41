package serve

import (
	"io"
	"strings"

	"github.com/hashicorp/go-hclog"

	"github.com/cairn-kv/cairn/cmd/internal/config"
	"github.com/cairn-kv/cairn/cmd/internal/printable"
)

// newLogger returns the process's log. hclog escapes only some fields and no message, so
// each entry is escaped on its way out, whichever part of the server or library made it.
func newLogger(c config.Config, to io.Writer) hclog.Logger {
	levels := [...]hclog.Level{hclog.Info, hclog.Debug, hclog.Trace}
	return hclog.New(&hclog.LoggerOptions{
		Name:       "cairn",
		Output:     entryWriter{to: to, json: c.JSONLogs},
		Level:      levels[min(c.Verbosity, len(levels)-1)],
		JSONFormat: c.JSONLogs,
	})
}

// entryWriter is given one whole entry in each write.
type entryWriter struct {
	to   io.Writer
	json bool
}

func (w entryWriter) Write(entry []byte) (int, error) {
	var err error
	if w.json {
		_, err = w.to.Write(printable.JSON(entry))
	} else {
		_, err = io.WriteString(w.to, escapeTextEntry(string(entry)))
	}
	if err != nil {
		return 0, err
	}
	return len(entry), nil
}

// escapeTextEntry keeps the indented lines in which hclog shows a long field. Any other
// line end inside an entry is escaped, because what follows it could pass for a new entry.
func escapeTextEntry(entry string) string {
	const continuation = "\n  "
	parts := strings.Split(strings.TrimSuffix(entry, "\n"), continuation)
	for i, part := range parts {
		parts[i] = printable.Line(part)
	}
	return strings.Join(parts, continuation) + "\n"
}
