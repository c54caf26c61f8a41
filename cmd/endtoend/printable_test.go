package endtoend

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode"
	"unicode/utf8"
)

// unprintable has DEL, the one-character form of ESC [, and a mark that reverses text.
const unprintable = "a\x7f\u009b\u202ez"

func isPrintable(output string) bool {
	raw := strings.ContainsFunc(output, func(r rune) bool { return r != '\n' && !unicode.IsGraphic(r) })
	return !raw && utf8.ValidString(output)
}

func TestJSONOutputIsPrintableAndKeepsItsText(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := start(t, dir, "-s", unprintable)
	socket := filepath.Join(dir, unprintable)
	dial(t, "unix", socket).do("set "+unprintable+" 0 0 1\r\nv\r\n", "STORED")
	for _, args := range []string{"range get --json", "range get --json --keys-only", "stats settings --json"} {
		output := succeed(t, dir, append(strings.Fields(args), "--server", socket)...)
		if !isPrintable(output) {
			t.Errorf("%s printed %q", args, output)
		}
		var decoded struct {
			Key    string `json:"key"`
			Socket string `json:"domain_socket"`
		}
		must(t, json.Unmarshal([]byte(output), &decoded))
		if text := decoded.Key + decoded.Socket; !strings.Contains(text, "\u009b\u202ez") {
			t.Errorf("%s printed %q, which decodes to %q", args, output, text)
		}
	}
	if output := succeed(t, dir, "ping", "--server", socket); !isPrintable(output) {
		t.Errorf("ping printed %q", output)
	}
	s.stop()
	if !isPrintable(s.logs()) {
		t.Errorf("the log is %q", s.logs())
	}
}

func TestMessagesArePrintable(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	text := unprintable + "\x9b"
	writeFile(t, dir+"/file", "")
	for _, args := range [][]string{
		{"--" + text},
		{"help", unprintable},
		{"-p", "-1", "-H", "file/" + text},
		{"get", "k", "--server", "./" + text},
		{"history", text},
		{"check", text},
	} {
		r := run(t, dir, args...)
		if !isPrintable(r.stdout + r.stderr) {
			t.Errorf("%q printed %q and %q", args, r.stdout, r.stderr)
		}
	}
}

func TestRepairPrintsItsDirectoryEscaped(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	s := start(t, dir, "-H", unprintable)
	s.dial().do("set k 0 0 1\r\nv\r\n", "STORED")
	s.stop()
	tables, err := filepath.Glob(filepath.Join(dir, unprintable, "pebble", "*.sst"))
	must(t, err)
	for _, table := range tables {
		must(t, os.Truncate(table, 10))
	}
	output := succeed(t, dir, "repair", "-H", unprintable)
	if !isPrintable(output) || !strings.Contains(output, `a\x7f\u009b\u202ez`) {
		t.Errorf("the repair printed %q", output)
	}
}
