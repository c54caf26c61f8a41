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
	escape := escapeTextEntry
	if c.JSONLogs {
		escape = printable.JSON
	}
	levels := [...]hclog.Level{hclog.Info, hclog.Debug, hclog.Trace}
	return hclog.New(&hclog.LoggerOptions{
		Name:       "cairn",
		Output:     entryWriter{to: to, escape: escape},
		Level:      levels[min(c.Verbosity, len(levels)-1)],
		JSONFormat: c.JSONLogs,
	})
}

// entryWriter is given one whole entry in each write.
type entryWriter struct {
	to     io.Writer
	escape func(entry []byte) []byte
}

func (w entryWriter) Write(entry []byte) (int, error) {
	if _, err := w.to.Write(w.escape(entry)); err != nil {
		return 0, err
	}
	return len(entry), nil
}

// escapeTextEntry keeps the indented lines in which hclog shows a long field. Any other
// line end inside an entry is escaped, because what follows it could pass for a new entry.
func escapeTextEntry(entry []byte) []byte {
	const continuation = "\n  "
	parts := strings.Split(strings.TrimSuffix(string(entry), "\n"), continuation)
	for i, part := range parts {
		parts[i] = printable.Line(part)
	}
	return []byte(strings.Join(parts, continuation) + "\n")
}
