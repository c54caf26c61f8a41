package cli

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"iter"
	"os"
	"strings"

	"golang.org/x/term"

	"github.com/cairn-kv/cairn/cmd/internal/printable"
	"github.com/cairn-kv/cairn/protocol/client"
)

// printer writes items for a person or a program. A failure to write shows in
// Flush, so the single writes go unchecked.
type printer struct {
	*bufio.Writer
	json, keysOnly bool
	terminal       bool
}

func newPrinter(w io.Writer, json, keysOnly bool) *printer {
	return &printer{Writer: bufio.NewWriterSize(w, 64<<10), json: json, keysOnly: keysOnly, terminal: isTerminal(w)}
}

func isTerminal(w io.Writer) bool {
	f, ok := w.(*os.File)
	return ok && term.IsTerminal(int(f.Fd()))
}

func (p *printer) printf(format string, args ...any) { _, _ = fmt.Fprintf(p, format, args...) }

// items stops at the first failure to write, so that no more is asked of the server.
func (p *printer) items(items iter.Seq2[client.Item, error], show func(client.Item)) error {
	for it, err := range items {
		if err != nil {
			return err
		}
		show(it)
		if _, err := p.Write(nil); err != nil {
			return nil //nolint:nilerr // Flush reports it
		}
	}
	return nil
}

func (p *printer) item(it client.Item) {
	switch {
	case p.json && p.keysOnly:
		p.printf("{%s}\n", client.AppendJSONField(nil, "key", it.Key))
	case p.json:
		p.printf("%s\n", it.AppendJSON(nil))
	case p.keysOnly:
		p.printf("%s\n", p.text(it.Key))
	default:
		p.printf("%s\t%s\n", p.text(it.Key), p.text(string(it.Value)))
	}
}

func (p *printer) summary(s client.Summary, dryRun bool) {
	switch {
	case p.json:
		p.printf("{\"changed\":%d,\"skipped\":%d,\"dry_run\":%t}\n", s.Changed, s.Skipped, dryRun)
	case dryRun:
		p.printf("would change %s, skip %d\n", plural(s.Changed, "item"), s.Skipped)
	default:
		p.printf("changed %s, skipped %d\n", plural(s.Changed, "item"), s.Skipped)
	}
}

// oldValue prints what a reset has listed.
func (p *printer) oldValue(it client.Item) {
	if p.json {
		p.printf("{%s,%s}\n", client.AppendJSONField(nil, "key", it.Key), client.AppendJSONField(nil, "value", string(it.Value)))
	} else {
		p.item(it)
	}
}

func (p *printer) totals(t client.Totals) {
	if p.json {
		p.printf("{\"items\":%d,\"bytes\":%d,\"counters\":%d,\"sum\":%d}\n", t.Items, t.Bytes, t.Counters, t.Sum)
	} else {
		p.printf("%s, %s, %s, sum %d\n", plural(t.Items, "item"), plural(t.Bytes, "byte"), plural(t.Counters, "counter"), t.Sum)
	}
}

func (p *printer) prefixCount(c prefixCount) {
	switch {
	case c.items == 0:
	case p.json:
		p.printf("{%s,\"items\":%d,\"bytes\":%d}\n", client.AppendJSONField(nil, "prefix", c.prefix), c.items, c.bytes)
	default:
		p.printf("%s\t%d\t%d\n", p.text(cmp.Or(c.prefix, "(other)")), c.items, c.bytes)
	}
}

func (p *printer) stats(names []string, values map[string]string) {
	if p.json {
		encoded, _ := json.Marshal(values) // it is plain data
		p.printf("%s\n", printable.JSON(encoded))
		return
	}
	for _, name := range names {
		p.printf("%s\t%s\n", p.text(name), p.text(values[name]))
	}
}

func plural(n uint64, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprint(n, " ", noun)
}

// text leaves bytes as they are in a pipe. On a terminal it escapes whatever is
// not printable, as Go would.
func (p *printer) text(s string) string {
	if !p.terminal {
		return s
	}
	return printable.Line(strings.ReplaceAll(s, `\`, `\\`))
}
