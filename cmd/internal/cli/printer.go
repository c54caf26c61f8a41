package cli

import (
	"bufio"
	"encoding/base64"
	"fmt"
	"io"
	"iter"
	"os"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf16"
	"unicode/utf8"

	"golang.org/x/term"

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

func (p *printer) items(items iter.Seq2[client.Item, error]) error {
	for it, err := range items {
		if err != nil {
			return err
		}
		p.item(it)
	}
	return nil
}

func (p *printer) item(it client.Item) {
	switch {
	case p.json && p.keysOnly:
		p.printf("{%s}\n", jsonField("key", it.Key))
	case p.json:
		p.printf("{%s,%s,\"flags\":%d,\"cas\":%d}\n", jsonField("key", it.Key), jsonField("value", string(it.Value)), it.Flags, it.CAS)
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
	quoted := strconv.QuoteToGraphic(s)
	return strings.NewReplacer(`\\`, `\\`, `\"`, `"`).Replace(quoted[1 : len(quoted)-1])
}

// jsonField writes text as a string, and any other bytes in base64 under a name
// that says so. Unlike package json it escapes every unprintable character, since
// the output may go to a terminal.
func jsonField(name, value string) string {
	if !utf8.ValidString(value) {
		return fmt.Sprintf(`"%s_base64":"%s"`, name, base64.StdEncoding.EncodeToString([]byte(value)))
	}
	field := []byte(`"` + name + `":"`)
	for _, r := range value {
		switch {
		case r == '"' || r == '\\':
			field = append(field, '\\', byte(r))
		case unicode.IsGraphic(r):
			field = utf8.AppendRune(field, r)
		default:
			for _, unit := range utf16.AppendRune(nil, r) {
				field = fmt.Appendf(field, `\u%04x`, unit)
			}
		}
	}
	return string(append(field, '"'))
}
